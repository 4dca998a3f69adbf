package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

// TestNewcomer follows a first session: no root, no flags, no mount.
func TestNewcomer(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{Defaults: true, NonRoot: true})
	lab.Eventually(t, "the mount command", func() bool { return strings.Contains(gateway.Stdout(), "mount ") })
	if printed := gateway.Stdout(); !strings.Contains(printed, ":/pool") || !strings.Contains(printed, fmt.Sprint("port=", gateway.NFSPort)) {
		t.Errorf("the mount command lacks the export or its port:\n%s", printed)
	}
	source := plainTree(t, 20)
	gateway.Run("put", source, "/pool/tree")
	gateway.Run("put", filepath.Join(source, bigFile(0)), "/pool/single")

	check := func() {
		t.Helper()
		checkThreePartitionsUp(t, gateway)
		checkListings(t, gateway, source, "/pool/tree")
		want, err := os.ReadFile(filepath.Join(source, bigFile(0)))
		lab.Must(t, err)
		if gateway.Run("cat", "/pool/single") != string(want) {
			t.Error("cat does not print what was put")
		}
		location := gateway.Where("/pool/single")
		if location.Path != "/pool/single" || location.Home == "" || len(location.Partitions) != 1 || len(location.Files) != 1 {
			t.Errorf("where gives %+v, want a home and one file on one partition", location)
		}
		checkTree(t, gateway, source, "/pool/tree")
	}
	check()
	gateway.Stop()
	gateway.Start()
	check()

	for _, command := range []string{"ls", "cat", "where", "dump"} {
		result := gateway.Command(command, "/pool/missing").Try(t)
		if result.Code == 0 || !strings.Contains(result.Stderr, "missing") {
			t.Errorf("%s of a missing path gives %+v, want a failure that names it", command, result)
		}
	}
	if result := gateway.Command("ls", "tree").Try(t); !strings.HasPrefix(result.Stderr, `nfsq: "tree" is not a pool path`) {
		t.Errorf("ls of a path without the export gives %+v", result)
	}
}

// checkTree fetches a tree and compares it with the one it was copied from.
func checkTree(t *testing.T, gateway *lab.Gateway, source, copied string) {
	t.Helper()
	fetched := filepath.Join(lab.Dir(t), "fetched")
	gateway.Run("get", copied, fetched)
	takeSnapshot(t, fetched).mustEqual(t, takeSnapshot(t, source))
}

func checkThreePartitionsUp(t *testing.T, gateway *lab.Gateway) {
	t.Helper()
	partitions := gateway.Status().Partitions
	if len(partitions) != 3 {
		t.Fatalf("status lists %+v, want three partitions", partitions)
	}
	for i, p := range partitions {
		if p.Name != fmt.Sprint("p", i+1) || p.State != "up" || !strings.HasPrefix(p.URL, "nfs://") || p.Free == 0 || p.Free > p.Capacity {
			t.Errorf("partition %d is %+v", i+1, p)
		}
	}
}

// checkListings compares ls and dump of a directory with the one it was copied from.
func checkListings(t *testing.T, gateway *lab.Gateway, source, copied string) {
	t.Helper()
	entries, err := os.ReadDir(source)
	lab.Must(t, err)
	listing := gateway.Run("ls", copied)
	var want, got []string
	for _, entry := range entries {
		want = append(want, entry.Name())
		if !strings.Contains(listing, entry.Name()) {
			t.Errorf("ls leaves out %q:\n%s", entry.Name(), listing)
		}
	}
	cookies := map[uint64]bool{}
	for _, entry := range gateway.Dump(copied).Entries {
		if entry.Kind == "" || entry.Home == "" || entry.Object == 0 || cookies[entry.Cookie] {
			t.Errorf("dump gives %+v, want a kind, a reference and a cookie of its own", entry)
		}
		got, cookies[entry.Cookie] = append(got, entry.Name), true
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("dump lists %q, want %q", got, want)
	}
}

func TestFsckAndRescueWithoutGateway(t *testing.T) {
	t.Parallel()
	partitions := []lab.Export{lab.StartBundled(t).Export, lab.StartBundled(t).Export}
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: roundRobin})
	source := plainTree(t, 20)
	gateway.Run("put", source, "/pool/tree")
	gateway.Kill()

	flags, out := lab.PartitionFlags(partitions...), filepath.Join(lab.Dir(t), "rescued")
	lab.Nfsq(append([]string{"fsck"}, flags...)...).Run(t)
	lab.Nfsq(append([]string{"rescue", "--out", out}, flags...)...).Run(t)
	takeSnapshot(t, filepath.Join(out, "tree")).mustEqual(t, takeSnapshot(t, source))
}

func TestCompletionOffersWhatThePoolHas(t *testing.T) {
	t.Parallel()
	gateway, source := lab.StartGateway(t, lab.GatewayOptions{}), lab.Dir(t)
	lab.Must(t, os.Mkdir(filepath.Join(source, "photos"), 0o755))
	for _, name := range []string{"plan.txt", "p$(true)", "other"} {
		lab.Must(t, os.WriteFile(filepath.Join(source, name), nil, 0o644))
	}
	gateway.Run("put", source, "/pool/d")
	for line, want := range map[string]string{
		"ls /p": "/pool/", "where /pool/d/p": "/pool/d/photos/ /pool/d/plan.txt", "put x /pool/": "/pool/d/", "put /p": "",
		"drain p": "p1 p2 p3", "volume set ": "pool", "fs": "fsck",
	} {
		words := strings.Split(line, " ")
		if len(words) > 1 {
			words = slices.Insert(words, len(words)-1, "--data", gateway.Data)
		}
		offers, _, _ := strings.Cut(lab.Nfsq(append([]string{"__completeNoDesc"}, words...)...).Run(t), ":")
		if got := strings.Join(slices.Sorted(strings.FieldsSeq(offers)), " "); got != want {
			t.Errorf("%q is completed with %q, want %q", line, got, want)
		}
	}
}
