package rescue_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/rescue"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

var privileged = os.Geteuid() == 0 && runtime.GOOS == "linux"

// planted returns a sample pool with only what this process can make a copy of.
func planted(t *testing.T) sample.Pool {
	p := sample.New(t)
	p.Plant()
	probe := filepath.Join(t.TempDir(), "probe")
	if !privileged || unix.Mknod(probe, unix.S_IFBLK, 240<<8) != nil {
		for _, special := range []string{"block", "char", "socket", "fifo"} {
			p.Remove("dev/" + special)
		}
		p.Settle()
	}
	return p
}

var kinds = map[uint32]xref.Kind{
	unix.S_IFREG: xref.File, unix.S_IFDIR: xref.Directory, unix.S_IFLNK: xref.Symlink, unix.S_IFBLK: xref.BlockDevice,
	unix.S_IFCHR: xref.CharDevice, unix.S_IFSOCK: xref.Socket, unix.S_IFIFO: xref.FIFO,
}

func lstat(t *testing.T, at string) (st unix.Stat_t) {
	t.Helper()
	testpool.Must(t, unix.Lstat(at, &st))
	return st
}

func localTree(t *testing.T, top string) sample.Tree {
	t.Helper()
	tree := sample.Tree{}
	testpool.Must(t, filepath.WalkDir(top, func(at string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		st := lstat(t, at)
		mode, device := uint64(st.Mode), uint64(st.Rdev) //nolint:unconvert // their types differ between systems
		o := sample.Object{
			Kind: kinds[uint32(mode&unix.S_IFMT)], Mode: uint32(mode & 0o7777), UID: st.Uid, GID: st.Gid, Nlink: uint32(st.Nlink),
			Mtime: catalog.Time(st.Mtim.Nano()), Device: uint64(unix.Major(device))<<32 | uint64(unix.Minor(device)),
		}
		switch o.Kind {
		case xref.Directory:
			o.Nlink = 0
		case xref.Symlink:
			o.Content, err = os.Readlink(at)
		case xref.File:
			var content []byte
			content, err = os.ReadFile(at)
			o.Content = sample.Digest(content)
		}
		below, _ := filepath.Rel(top, at)
		tree[below] = o
		return err
	}))
	return tree
}

type result struct {
	rescue.Report
	out  string
	tree sample.Tree
}

func run(t *testing.T, p sample.Pool, opts rescue.Options) (r result) {
	t.Helper()
	before := p.Fingerprints()
	r.out = filepath.Join(t.TempDir(), "out")
	opts.Out = r.out
	var err error
	r.Report, err = rescue.Run(t.Context(), p.Source(), opts)
	testpool.Must(t, err)
	if p.Fingerprints() != before {
		t.Error("the rescue wrote to a partition")
	}
	r.tree = localTree(t, r.out)
	return r
}

func (r result) mustList(t *testing.T, at, words string) {
	t.Helper()
	if !slices.ContainsFunc(r.Losses, func(l rescue.Loss) bool { return string(l.Path) == at && strings.Contains(string(l.Detail), words) }) {
		t.Errorf("no loss of %q says %q: %+v", at, words, r.Losses)
	}
}

func (r result) mustHave(t *testing.T, at string, want sample.Object) {
	t.Helper()
	if got := r.tree[at]; got.Kind != want.Kind || got.Content != want.Content {
		t.Errorf("%q is %+v, want %+v; its content is at %q", at, got, want, r.tree.Find(want.Content))
	}
}

func TestSavesEverythingRightAfterACrash(t *testing.T) {
	t.Parallel()
	p := planted(t)
	p.Sprout()
	want := p.Tree()
	p.Kill()

	r := run(t, p, rescue.Options{})
	if r.Lost != 0 {
		t.Errorf("losses: %+v", r.Losses)
	}
	portable := func(at string, o *sample.Object) bool {
		if path.Base(at) == "growing1" {
			o.Mtime = 0 // it comes from the backend's clock
		}
		if !privileged {
			o.UID, o.GID, o.Mode = 0, 0, o.Mode&0o700
		}
		return true
	}
	r.tree.Edited(portable).MustEqual(t, want.Edited(portable))
	if lstat(t, r.out+"/home1/song").Ino != lstat(t, r.out+"/work3/song").Ino {
		t.Error("two names of one file became two files")
	}
	if st := lstat(t, r.out+"/home1/sparse3"); st.Blocks*512 > st.Size/4 {
		t.Errorf("a sparse file takes %d blocks", st.Blocks)
	}
}

func TestSavesWhatIsLeftWithoutAPartition(t *testing.T) {
	t.Parallel()
	p := planted(t)
	whole, refs, dataOn := p.Tree(), map[string]xref.Ref{}, map[string]pool.ID{}
	for at := range whole {
		r := p.At(at)
		if refs[at] = r.Ref; r.Kind == xref.File && r.Size > 0 {
			dataOn[at] = r.Layout[0].Partition
		}
	}
	p.Stop()
	image := p.Image()
	lost := func(dir, below string) string { return fmt.Sprintf("lost+found/%d/%s", refs[dir], below) }

	for gone, places := range map[pool.ID]map[string]string{
		1: {"media2/clips2/clip3": lost(".", "media2/clips2/clip3"), "home1/docs2/letter3": lost("home1", "docs2/letter3")},
		2: {
			"readme": "readme", "home1/docs2/old3/diary1": lost("home1/docs2", "old3/diary1"),
			"media2/song1": "home1/song", // its record is lost, and this name is not
		},
		3: {"media2/moved": "media2/moved", "media2/song1": "media2/song1"},
	} {
		p.Restore(image)
		if gone == 2 {
			p.Servers[gone-1].Replace(crashfs.New())
		} else {
			p.Servers[gone-1].Refuse(true)
		}
		r := run(t, p, rescue.Options{})
		r.mustList(t, "", fmt.Sprintf("p%d is down", gone))
		for was, is := range places {
			r.mustHave(t, is, whole[was])
		}
		for at, on := range dataOn {
			if found := r.tree.Find(whole[at].Content); (len(found) == 0) != (on == gone) {
				t.Errorf("without p%d, %q of p%d is at %q", gone, at, on, found)
			}
		}
		if gone == 2 {
			r.mustList(t, "/pool/home1/note2", "down")
			if o, there := r.tree["home1/note2"]; there {
				t.Errorf("a file whose bytes are lost is there as %+v", o)
			}
			if found := r.tree.Find(whole["media2/song1"].Content); len(found) != 2 {
				t.Errorf("a file that has two names left is at %q", found)
			}
		}
	}
}

func TestSavesWhatDamagedMetadataLeaves(t *testing.T) {
	t.Parallel()
	p := planted(t)
	whole, media := p.Tree(), p.At("media2").Ref
	short, missing := p.BackendFile("home1/docs2/letter3"), p.BackendFile("readme")
	p.Stop()
	image := p.Image()

	for _, patterns := range [][]string{{"meta.*"}, {"records.*"}, {fmt.Sprintf("dir-%d.*", media)}, {"head.*.a", "head.*.b"}} {
		p.Restore(image)
		for _, pattern := range patterns {
			p.Glob(2, pattern).Remove()
		}
		r := run(t, p, rescue.Options{})
		if r.Lost == 0 {
			t.Errorf("without %s nothing is listed", patterns)
		}
		for at, o := range whole {
			switch {
			case o.Kind != xref.File:
			case strings.HasPrefix(patterns[0], "dir-") && strings.HasPrefix(at, "media2/") && o.Nlink == 1:
				r.mustHave(t, fmt.Sprintf("lost+found/%d/%s", media, at[len("media2/"):]), o)
			case o.Nlink == 1:
				r.mustHave(t, at, o)
			}
		}
	}

	p.Restore(image)
	short.Write(short.Read()[:10])
	missing.Remove()
	r := run(t, p, rescue.Options{})
	r.mustList(t, "/pool/home1/docs2/letter3", short.String()+" has 10")
	r.mustList(t, "/pool/readme", "missing")
	if r.Lost != 2 {
		t.Errorf("losses: %+v", r.Losses)
	}
}

func TestGoesOnWhenAPartitionFallsSilent(t *testing.T) {
	t.Parallel()
	p := planted(t)
	whole := p.Tree()
	p.Stop()
	dying := p.Servers[2]
	dying.SetHook(func(c *faultproxy.Call) faultproxy.Action {
		if c.Is(nfs3.ProcRead) && strings.HasPrefix(c.Path, layout.DataDir) {
			return faultproxy.Action{Before: func() { dying.Refuse(true) }, CutBefore: true}
		}
		return faultproxy.Action{}
	})
	r := run(t, p, rescue.Options{Patience: time.Second})
	r.mustList(t, "/pool/media2/clips2/clip3", "down")
	r.mustHave(t, "media2/clips2/raw2/take1", whole["media2/clips2/raw2/take1"])
}

func TestLinksLeadToBackendFiles(t *testing.T) {
	t.Parallel()
	p := planted(t)
	p.Sprout()
	want := p.Tree()
	p.Kill()

	r := run(t, p, rescue.Options{Links: true, Prefix: "/mnt/p"})
	if r.Lost != 0 || len(r.Mounts) != 3 || r.Mounts[2].At != "/mnt/p3" {
		t.Errorf("report: %+v", r.Report)
	}
	followed := r.tree.Edited(func(at string, o *sample.Object) bool {
		if target, ours := strings.CutPrefix(o.Content, "/mnt/p"); ours {
			o.Kind, o.Content = xref.File, sample.Digest(p.File(pool.ID(target[0]-'0'), target[2:]).Read())
		}
		return true
	})
	followed.Bare().MustEqual(t, want.Bare())
	for at, kind := range map[string]xref.Kind{
		"media2/song1": xref.Symlink, "work3/song": xref.Symlink, "home1/sparse3": xref.Symlink,
		"inline1": xref.File, "work3/plan2": xref.File, "home1/empty": xref.File,
	} {
		if r.tree[at].Kind != kind {
			t.Errorf("%s is a %s, want a %s", at, r.tree[at].Kind, kind)
		}
	}
}

func TestStoredNamesCannotLeadOutside(t *testing.T) {
	t.Parallel()
	p, outside := sample.New(t), t.TempDir()
	p.Damaged = true
	testpool.Must(t, os.WriteFile(outside+"/victim", []byte("mine"), 0o600))
	before := localTree(t, outside)
	p.Make("lost+found", namespace.Spec{Kind: xref.Symlink, Target: outside})
	p.Mkdir("d")
	dir, want := p.At("d").Ref, []string{}
	// Each loses its entry, and keeps a name of its choice. Files come after the symlinks whose names they take.
	for i, o := range []struct{ name, target string }{
		{"trap", outside + "/victim"}, {"trap", outside + "/new"}, {"trap", ""}, {"..", ""}, {"", ""}, {"trap/x", ""},
		{"../../../../../../../.." + outside + "/x", ""}, {outside + "/y", ""}, {"nul\x00", ""}, {strings.Repeat("n", 300), ""},
	} {
		at := fmt.Sprintf("d/%dx", i)
		if o.target != "" {
			p.Make(at, namespace.Spec{Kind: xref.Symlink, Target: o.target})
		} else {
			p.Write(at, 0, 50)
			want = append(want, sample.Digest(sample.Bytes(at, 50)))
		}
		ref := p.At(at).Ref
		_, err := p.Catalogs.Execute(&p.Root().Op, 0,
			catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: path.Base(at), Old: ref},
			catalog.Step{Action: catalog.Move, Ref: ref, Dir: dir, Name: o.name})
		p.Must(err)
	}
	p.Mkdir("d/inner")
	_, err := p.Catalogs.Execute(&p.Root().Op, 0, catalog.Step{Action: catalog.SetEntry, Dir: p.At("d/inner").Ref, Name: "loop", Ref: dir, Kind: xref.Directory})
	p.Must(err)
	p.Stop()

	r := run(t, p, rescue.Options{})
	localTree(t, outside).MustEqual(t, before)
	r.mustList(t, "/pool/d/inner/loop", "second name")
	for _, content := range want {
		if found := r.tree.Find(content); len(found) != 1 || !strings.HasPrefix(found[0], "lost+found.1/") {
			t.Errorf("a file is at %q", found)
		}
	}
}

func TestTreeDeeperThanAnyPath(t *testing.T) {
	t.Parallel()
	const depth = 2100
	p := sample.New(t)
	c, err := p.Catalogs.Get(catalog.Root.Home())
	p.Must(err)
	p.Obstruct(sample.IsUpkeep) // a file for each directory would only take time
	req := p.Root()
	for n, dir := 0, catalog.Root; n < depth; n++ {
		next := catalog.NewRecord(xref.New(c.ID, dir.Seq()+1), xref.Directory, 0o755)
		next.Parent, next.Name = dir, "deep"
		p.Must(c.UpdateLazily(&req.Op, func(tx *catalog.Txn) error {
			_, err := tx.Take(catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: next.Name, Ref: next.Ref, Kind: next.Kind},
				catalog.Step{Action: catalog.Create, Ref: next.Ref, Record: next})
			return err
		}))
		dir = next.Ref
	}
	p.Must(req.Settle())
	p.Kill()
	report, err := rescue.Run(t.Context(), p.Source(), rescue.Options{Out: t.TempDir()})
	if err != nil || report.Directories != depth {
		t.Errorf("%d directories, %v", report.Directories, err)
	}
}

func TestHugeHoleIsNotRead(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Make("void", namespace.Spec{Kind: xref.File, Attrs: namespace.Attrs{Set: namespace.Size, Size: 1 << 40}})
	p.Stop()
	out := t.TempDir()
	report, err := rescue.Run(t.Context(), p.Source(), rescue.Options{Out: out})
	if st := lstat(t, out+"/void"); err != nil || report.Lost != 0 || st.Size != 1<<40 || st.Blocks > 64 {
		t.Errorf("%+v, %v, %d bytes in %d blocks", report, err, st.Size, st.Blocks)
	}
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	p, full := sample.New(t), t.TempDir()
	testpool.Must(t, os.WriteFile(full+"/file", nil, 0o600))
	before := localTree(t, full)
	for out, words := range map[string]string{
		full: "not empty", full + "/file": "not a directory", full + "/new": "another gateway is serving this pool",
	} {
		if _, err := rescue.Run(context.Background(), p.Source(), rescue.Options{Out: out}); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("into %s: %v, want %q", out, err, words)
		}
	}
	localTree(t, full).MustEqual(t, before)
}
