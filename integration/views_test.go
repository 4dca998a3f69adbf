package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/admin"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

func specFile(t *testing.T, format string, args ...any) string {
	path := filepath.Join(lab.Dir(t), "spec.star")
	writeFile(t, path, fmt.Appendf(nil, format, args...))
	return path
}

func exportOf(g *lab.Gateway, path string) lab.Export {
	e := g.Export
	e.Path = path
	return e
}

// fill makes files, each of which holds a text.
func fill(t *testing.T, dir, text string, paths ...string) {
	for _, path := range paths {
		lab.Must(t, os.MkdirAll(filepath.Join(dir, filepath.Dir(path)), 0o755))
		writeFile(t, filepath.Join(dir, path), []byte(text))
	}
}

func TestViewCommands(t *testing.T) {
	t.Parallel()
	g, far, dead := lab.StartGateway(t, lab.GatewayOptions{}), lab.StartBundled(t), lab.Unserved(t)
	fill(t, far.Dir, "far", "d/note")
	global := lab.Source("examples/views/global.star")
	says := func(got string, wants ...string) {
		t.Helper()
		for _, want := range wants {
			if !strings.Contains(got, want) {
				t.Errorf("%q is missing from:\n%s", want, got)
			}
		}
	}
	fails := func(args ...string) string {
		t.Helper()
		result := g.Command(args...).Try(t)
		if result.Code != 1 {
			t.Errorf("%v: %+v", args, result)
		}
		return result.Stdout + result.Stderr
	}

	says(g.Run("view", "tree", global, "--env", "EAST="+far.URL()), "  east/", far.URL(), "      note", "  west/")
	says(fails("view", "tree", global, "--env", "EAST="+dead.URL()), "  west/", "failed: ", "the tree is not complete: /east")
	says(fails("view", "add", "global", global), "global.star:3:", "got NoneType, want string")
	says(g.Run("view", "add", "global", global, "--env", "EAST="+dead.URL()), "/global", "Warning: "+dead.URL())
	says(fails("view", "add", "global", global), "exists already", "--replace")
	g.Run("view", "add", "global", global, "--env", "EAST="+far.URL(), "--replace")
	g.Run("volume", "set", "global", "--allow", "127.0.0.1(rw,insecure,no_root_squash)")
	says(fails("volume", "rm", "global"), "nfsq view rm global")

	g.Stop()
	g.Start()
	says(g.Run("view", "ls", "global"), "127.0.0.1(rw,no_root_squash,insecure)", "root = empty()")
	says(g.Run("cat", "/global/east/d/note"), "far")
	g.Run("put", global, "/global/west/copy")
	says(g.Run("ls", "/pool"), "copy")
	if tree := lab.JSON[admin.Preview](g, "view", "tree", "global", "--depth", "1"); len(tree.Entries) != 3 || tree.Entries[2].Source != "/pool" {
		t.Errorf("the tree is %+v", tree)
	}
	g.Run("view", "rm", "global")
	says(fails("view", "rm", "global"), "there is no view")
	if all := lab.JSON[admin.Views](g, "view", "ls"); len(all.Views) != 0 {
		t.Errorf("the views are %+v", all)
	}
}

func TestViewAtEveryGateway(t *testing.T) {
	t.Parallel()
	inCluster := append([]string{"--etcd", lab.StartEtcd(t, nil).Endpoint}, roundRobin...)
	partitions, far := []lab.Export{lab.StartBundled(t).Export, lab.StartBundled(t).Export}, lab.StartBundled(t)
	var clients []*nfsclient.Client
	var g *lab.Gateway
	for range 2 {
		g = lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: inCluster, Unchecked: true})
		address := lab.Loopback(g.NFSPort)
		clients = append(clients, nfsclient.New(t, func() string { return address }))
	}
	g.Run("volume", "set", "pool", "--allow", "192.0.2.7(ro)") // so that only the view lets anyone in
	g.Run("view", "add", "global", lab.Source("examples/views/global.star"), "--env", "EAST="+far.URL())
	done := func(what string, call func() nfs3.Status) {
		t.Helper()
		var status nfs3.Status
		if lab.Eventually(t, what, func() bool { status = call(); return status != nfs3.ErrJukebox }); status != nfs3.OK {
			t.Fatalf("%s: %v", what, status)
		}
	}
	var root nfs3.MountRes
	lab.Eventually(t, "the view", func() bool { root = clients[0].Mount("/global"); return root.Status == nfs3.MountOK })
	for i, site := range []string{"west", "west", "east"} { // the pool's directories take turns among the catalogs
		var (
			found      nfs3.LookupRes
			dir, made  nfs3.CreateRes
			here, away = clients[i%2], clients[1-i%2]
			mode       = nfs3.SetAttr{Mode: nfs3.Some[uint32](0o755)}
		)
		done("LOOKUP", func() nfs3.Status { found = here.Lookup(root.Handle, site); return found.Status })
		done("MKDIR", func() nfs3.Status { dir = away.Mkdir(found.Handle, fmt.Sprint(i), mode); return dir.Status })
		done("CREATE", func() nfs3.Status { made = here.Create(dir.Handle.Value, "f", nfs3.Guarded, mode); return made.Status })
		data := bytes.Repeat([]byte(site), 10_001)[1:]
		done("WRITE", func() nfs3.Status { return away.Write(made.Handle.Value, 0, data, nfs3.FileSync).Status })
		for _, c := range clients {
			var read nfs3.ReadRes
			if done("READ", func() nfs3.Status { read = c.Read(made.Handle.Value, 0, 1<<20); return read.Status }); !bytes.Equal(read.Data, data) {
				t.Errorf("%s: read %d bytes of %d", site, len(read.Data), len(data))
			}
		}
		for _, c := range clients { // the second is a resend
			done("REMOVE", func() nfs3.Status { return c.WithXID(uint32(i+1)).Remove(dir.Handle.Value, "f").Status })
		}
	}
}

func TestKernelViews(t *testing.T) {
	t.Parallel()
	west := lab.StartGateway(t, lab.GatewayOptions{Guests: true, Partitions: []lab.Export{lab.StartBundled(t).Export}})
	east := lab.StartGateway(t, lab.GatewayOptions{})
	ganesha, shared, own := lab.StartGanesha(t, lab.GaneshaOptions{}), lab.Dir(t), lab.Dir(t)
	fill(t, ganesha.Dir, "ganesha\n", "all/g", "same", "nas/g")
	fill(t, shared, "share\n", "all/s", "same", "host/deep/s")
	fill(t, own, "pool\n", "all/p", "same", "work/p")
	for i := range 300 {
		fill(t, []string{ganesha.Dir, shared}[i%2], "", fmt.Sprint("many/", i))
	}
	share := lab.StartShare(t, "127.0.0.1", false, shared)
	west.Run("put", own, "/pool/own")
	west.Run("view", "add", "merged", specFile(t, `root = merge({"nas": nfs(%q), "host": nfs(%q), "pool": pool("/pool/own")}, group)`, ganesha.URL(), share.URL()))
	west.Run("view", "add", "global", lab.Source("examples/views/global.star"), "--env", "EAST="+east.URL())

	guest, tree := lab.StartGuest(t), plainTree(t, 12)
	guest.Mount(exportOf(west, "/merged"), "/mnt/merged", "vers=3")
	guest.Mount(exportOf(west, "/global"), "/mnt/global", "vers=3")
	job := guest.Start(lab.Root, fmt.Sprintf(`cd /mnt/merged
		equal "$(echo * all/* same/*)" "all host many nas same work all/g all/p all/s same/host same/nas same/pool"
		equal "$(cat all/* same/*)" "$(printf '%%s\n' ganesha pool share share ganesha pool)"
		many=(many/*); equal ${#many[@]} 300
		equal "$(find . -printf '%%i\n' | sort | uniq -d)" ""
		for refused in all/new same/new host/new; do equal "$(touch $refused 2>&1 || :)" "touch: cannot touch '$refused': Read-only file system"; done
		cp -a %[1]s nas/tree; mv nas/tree work/tree; same_tree %[1]s work/tree
		head -c 3000000 /dev/urandom >/run/big; cp /run/big nas/big
		exec 3>>nas/open 4<host/deep/s; echo before >&3; mkdir nas/sub; mv nas/open nas/sub/moved
		cd nas/sub; pause
		echo after >&3; exec 3>&-; equal "$(cat moved - <&4)" "$(printf 'before\nafter\nshare')"
		cd /mnt/global; cp -a %[1]s east/tree; echo w >west/note`, tree))
	job.AwaitLines(1)
	share.Kill()
	share.Start()
	west.Replace()
	job.Signal()
	job.Wait()
	wantTree(t, east, "/pool/tree", tree)

	east.Kill()
	guest.DropCaches()
	blocked := guest.Start(lab.Root, fmt.Sprintf(`echo started; same_tree %s /mnt/global/east/tree`, tree))
	blocked.AwaitLines(1)
	guest.Run(lab.Root, `cd /mnt/global
		equal "$(ls -l | cut -c1 | tr -d '\n')" tdd
		echo more >>west/note; mv west/note west/own/; equal "$(<west/own/note)" "$(printf 'w\nmore')"
		cmp /run/big /mnt/merged/nas/big`)
	blocked.AwaitLines(1) // it has neither failed nor found the site empty
	east.Start()
	blocked.Wait()
}
