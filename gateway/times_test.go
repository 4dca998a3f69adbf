package gateway

import (
	"fmt"
	"sync"
	"testing"

	"nfsquared/internal/nfs3"
)

func TestTimesKeepNanoseconds(t *testing.T) {
	r := newRig(t)
	f := r.file(r.root, "f", alice, 0o644)
	times := []nfs3.Time{{}, {Sec: 1 << 31, Nsec: 1}, {Sec: 1<<32 - 1, Nsec: 999_999_999}, {Sec: 1, Nsec: 123_456_789}}
	for i, restart := range restarts {
		r.ok(r.Write(f, 0, noise(1, large), nfs3.Unstable).Status) // as in cp -p, whose times recovery must not undo
		set := r.Setattr(f, nfs3.SetAttr{Atime: at(times[i]), Mtime: at(times[i+1])})
		restart.do(r)
		a := r.stat(f)
		equal(t, "after "+restart.name, [3]nfs3.Time{a.Atime, a.Mtime, a.Ctime}, [3]nfs3.Time{times[i], times[i+1], set.Wcc.After.Value.Ctime})
	}
	r.want("a whole second of nanoseconds", r.Setattr(f, nfs3.SetAttr{Mtime: at(nfs3.Time{Nsec: 1e9})}).Status, nfs3.ErrInval)
}

func TestTimesMoveOnEveryChangeAndNothingElse(t *testing.T) {
	r := newRig(t)
	a, b := r.dir(r.root, "p2.a", alice, 0o755), r.dir(r.root, "p3.b", alice, 0o755)
	f := r.file(a, "f", alice, 0o644)
	objects := []nfs3.Handle{r.root, a, b, f}
	// moved names the times that moved forward: those of the root, a, b and f.
	step := func(what, moved string, do func()) {
		t.Helper()
		var before []nfs3.Attr
		for _, h := range objects {
			before = append(before, r.stat(h))
		}
		do()
		got := ""
		for i, h := range objects {
			was, is := before[i], r.stat(h)
			for j, pair := range [][2]nfs3.Time{{was.Atime, is.Atime}, {was.Mtime, is.Mtime}, {was.Ctime, is.Ctime}} {
				if later(pair[1], pair[0]) {
					got += "amc"[j : j+1]
				} else if pair[0] != pair[1] {
					got += "<"
				}
			}
			got += ","
		}
		equal(t, what, got, moved)
	}
	const none = ",,,,"
	step("a small write", ",,,mc,", func() { r.put(f, 0, []byte("x")) })
	step("the same again", ",,,mc,", func() { r.put(f, 0, []byte("x")) })
	step("moving it to its backend file", none, r.settle)
	step("a large write", ",,,mc,", func() { r.Write(f, 0, noise(1, large), nfs3.Unstable) })
	step("COMMIT", none, func() { r.ok(r.Commit(f).Status) })
	step("a clean restart", none, func() { r.stop(); r.start() })
	step("an empty write", none, func() { r.put(f, 2*large, nil) })
	step("truncate", ",,,mc,", func() { r.Setattr(f, size(10)) })
	step("truncate to the same size", ",,,mc,", func() { r.Setattr(f, size(10)) })
	step("chmod", ",,,c,", func() { r.Setattr(f, mode(0o644)) })
	step("chown", ",,,c,", func() { r.Setattr(f, owner(bob.UID)) })
	step("touch", ",,,amc,", func() { r.Setattr(f, touch) })
	step("an empty SETATTR", none, func() { r.ok(r.Setattr(f, nfs3.SetAttr{}).Status) })
	step("LINK", ",,mc,c,", func() { r.Link(f, b, "g") })
	step("RENAME to another name of the file", none, func() { r.ok(r.Rename(a, "f", b, "g").Status) })
	step("REMOVE", ",,mc,c,", func() { r.Remove(b, "g") })
	step("RENAME", ",mc,mc,c,", func() { r.Rename(a, "f", b, "f") })
	step("MKDIR", ",mc,,,", func() { r.Mkdir(a, "p1.d", mode(0o755)) })
	step("RMDIR", ",mc,,,", func() { r.Rmdir(a, "p1.d") })
	step("RENAME of a directory", "mc,c,mc,,", func() { r.Rename(r.root, "p2.a", b, "a") })
	step("reading", none, func() {
		r.Read(f, 0, 10)
		r.Readdir(nfs3.ReaddirArgs{Dir: b, Count: 4096})
		r.Lookup(b, "f")
		r.Access(f, allRights)
	})
	step("opening", none, func() { r.made(r.Create(b, "f", nfs3.Unchecked, mode(0))) })
	step("refusals", none, func() { r.Mkdir(b, "f", mode(0)); r.Rmdir(r.root, "p3.b"); r.As(carol).Setattr(f, size(0)) })
	step("a checkpoint", none, r.checkpoint)
	for _, restart := range restarts {
		step(restart.name, none, func() { restart.do(r) })
	}
}

func TestGuardedSetattr(t *testing.T) {
	r := newRig(t)
	f := r.file(r.root, "f", alice, 0o644)
	old := r.stat(f).Ctime
	r.put(f, 0, noise(1, large))
	before := r.stat(f)
	for _, guard := range []nfs3.Time{old, {Sec: before.Ctime.Sec, Nsec: before.Ctime.Nsec ^ 1}, {}} {
		r.want("a wrong guard", r.SetattrIf(f, size(1), guard).Status, nfs3.ErrNotSync)
	}
	equal(t, "after the refusals", r.stat(f), before)

	results := make(chan nfs3.Status)
	for i := range uint64(8) {
		go func() { results <- r.SetattrIf(f, size(i), before.Ctime).Status }()
	}
	counts := map[nfs3.Status]int{}
	for range 8 {
		counts[<-results]++
	}
	equal(t, "rivals that won and lost", [2]int{counts[nfs3.OK], counts[nfs3.ErrNotSync]}, [2]int{1, 7})
}

// If each wcc is atomic with its change, those of all changes form one chain from the first state to the last.
func TestWccOfConcurrentChangesFormsAChain(t *testing.T) {
	r := newRig(t)
	d, elsewhere := r.dir(r.root, "p2.d", alice, 0o755), r.dir(r.root, "p3.e", alice, 0o755)
	f := r.file(r.root, "f", alice, 0o644)
	chain := func(h nfs3.Handle, changes func(name string, i int) []nfs3.Wcc) {
		first := r.stat(h)
		var (
			mu   sync.Mutex
			all  sync.WaitGroup
			wccs []nfs3.Wcc
		)
		for worker := range 6 {
			all.Go(func() {
				for i := range 10 {
					made := changes(fmt.Sprint(worker, "-", i), i)
					mu.Lock()
					wccs = append(wccs, made...)
					mu.Unlock()
				}
			})
		}
		all.Wait()
		next := map[nfs3.WccAttr]nfs3.Attr{}
		for _, wcc := range wccs {
			next[wcc.Before.Value] = wcc.After.Value
		}
		state, last := first, r.stat(h)
		for i := range wccs {
			var linked bool
			if state, linked = next[state.WccAttr()]; !linked {
				t.Fatalf("the chain breaks after %d of %d changes", i, len(wccs))
			}
		}
		equal(t, "the chain's end", state.WccAttr(), last.WccAttr())
	}
	chain(d, func(name string, _ int) []nfs3.Wcc {
		return []nfs3.Wcc{
			r.Mkdir(d, name, mode(0o755)).DirWcc, r.Rename(d, name, elsewhere, name).FromWcc, r.Rename(elsewhere, name, d, name).ToWcc,
			r.Rmdir(d, name).Wcc, r.Link(f, d, name).DirWcc, r.Remove(d, name).Wcc, r.Symlink(d, name, "x").DirWcc, r.Setattr(d, touch).Wcc,
		}
	})
	chain(f, func(_ string, i int) []nfs3.Wcc {
		return []nfs3.Wcc{
			r.Write(f, uint64(i), noise(1, 10), nfs3.FileSync).Wcc, r.Write(f, uint64(i*large), noise(1, large), nfs3.Unstable).Wcc,
			r.Setattr(f, size(uint64(i))).Wcc, r.Setattr(f, mode(0o600)).Wcc,
		}
	})
}

// The target's catalog follows a rename lazily, so a crash leaves it to recovery.
func TestDirectoryIsUpToDateRightAfterACrash(t *testing.T) {
	r := newRig(t)
	from, to := r.dir(r.root, "p2.from", alice, 0o755), r.dir(r.root, "p3.to", alice, 0o755)
	links := uint32(2)
	for what, ask := range map[string]func() nfs3.Attr{
		"GETATTR": func() nfs3.Attr { return r.stat(to) },
		"LOOKUP":  func() nfs3.Attr { return r.Lookup(to, "none").DirAttr.Value },
		"SYMLINK": func() nfs3.Attr { return r.Symlink(to, "link", "x").DirWcc.After.Value },
		"READDIR": func() nfs3.Attr { return r.Readdir(nfs3.ReaddirArgs{Dir: to, Count: 4096}).DirAttr.Value },
	} {
		r.dir(from, "p2."+what, alice, 0o755)
		r.ok(r.Rename(from, "p2."+what, to, what).Status)
		r.crash()
		r.startPartly()
		links++
		equal(t, "links according to "+what, ask().Nlink, links)
		r.awaitUp()
	}
}
