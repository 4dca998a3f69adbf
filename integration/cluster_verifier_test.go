package integration

import (
	"maps"
	"slices"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

// FreeBSD keeps one write verifier for a mount, and writes again whenever it sees another.
func TestClusterShowsOneWriteVerifier(t *testing.T) {
	t.Parallel()
	flags := append([]string{"--etcd", lab.StartEtcd(t, nil).Endpoint}, roundRobin...)
	servers := []*lab.Bundled{lab.StartBundled(t), lab.StartBundled(t), lab.StartBundled(t)}
	var gateways []*lab.Gateway
	for i := range 3 {
		partitions := []lab.Export{servers[0].Export, servers[1].Export, servers[2].Export}
		gateways = append(gateways, lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: flags, Unchecked: i > 0}))
	}
	lab.Eventually(t, "each gateway to own a catalog", func() bool {
		time.Sleep(50 * time.Millisecond)
		owners := 0
		for _, g := range lab.JSON[lab.ClusterStatus](gateways[0], "status").Gateways {
			owners += min(len(g.Catalogs), 1)
		}
		return owners == 3
	})
	client := dialRaw(t, gateways[0].Export)
	var files []nfs3.Handle
	for _, dir := range homesIn(t, gateways[0]) {
		file, err := client.create(t.Context(), nfs3.DirOp{Dir: dir, Name: "file"}, false)
		lab.Must(t, err)
		files = append(files, file)
	}
	commit := func(file nfs3.Handle) nfs3.Verifier {
		var res nfs3.CommitRes
		lab.Must(t, client.call(t.Context(), nfs3.ProcCommit, &nfs3.CommitArgs{Handle: file}, &res, &res.Status))
		return res.Verifier
	}
	// agreed leaves an uncommitted write in each file.
	agreed := func() nfs3.Verifier {
		var seen map[nfs3.Verifier]bool
		lab.Eventually(t, "one verifier for all files", func() bool {
			time.Sleep(50 * time.Millisecond)
			seen = map[nfs3.Verifier]bool{}
			for _, file := range slices.Concat(files, files) {
				seen[commit(file)] = true
				var res nfs3.WriteRes
				lab.Must(t, client.call(t.Context(), nfs3.ProcWrite, &nfs3.WriteArgs{Handle: file, Data: make([]byte, 64<<10)}, &res, &res.Status))
				seen[res.Verifier] = true
			}
			return len(seen) == 1
		})
		return slices.Collect(maps.Keys(seen))[0]
	}

	past := []nfs3.Verifier{agreed()}
	for _, loss := range []struct {
		what string
		do   func()
	}{
		{"a gateway's death", gateways[1].Kill},
		{"a gateway's clean stop", gateways[2].Stop},
		{"a gateway's start", func() {
			gateways[1].Start()
			lab.Eventually(t, "it to take a catalog", func() bool {
				all := lab.JSON[lab.ClusterStatus](gateways[0], "status").Gateways
				return len(all) == 2 && len(all[1].Catalogs) > 0
			})
		}},
		{"the servers' restart", func() {
			for _, server := range servers {
				server.Kill()
				server.Start()
			}
		}},
	} {
		loss.do()
		if !slices.ContainsFunc(files, func(file nfs3.Handle) bool { return !slices.Contains(past, commit(file)) }) {
			t.Errorf("after %s, every COMMIT has a verifier from before", loss.what)
		}
		now := agreed()
		if slices.Contains(past, now) {
			t.Errorf("after %s, the verifier is %x again", loss.what, now)
		}
		past = append(past, now)
	}
}
