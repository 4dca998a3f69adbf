package gateway

import (
	"encoding/json"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"nfsquared/internal/admin"
	"nfsquared/internal/control"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testpool"
)

const (
	oneBlock = 4 << 10
	oneMiB   = 1 << 20
)

// hidden looks up a path below a directory's control name.
func hidden(c *nfsclient.Client, dir nfs3.Handle, path ...string) nfs3.LookupRes {
	res := c.Lookup(dir, control.Name)
	for i := 0; res.Status == nfs3.OK && i < len(path); i++ {
		res = c.Lookup(res.Handle, path[i])
	}
	return res
}

// tell writes a line to a control file.
func tell(c *nfsclient.Client, dir nfs3.Handle, line string, path ...string) nfs3.Status {
	file := hidden(c, dir, path...)
	if file.Status != nfs3.OK {
		return file.Status
	}
	return c.Write(file.Handle, 0, []byte(line+"\n"), nfs3.Unstable).Status
}

func mkalloc(c *nfsclient.Client, dir nfs3.Handle, name string, size uint64) nfs3.Status {
	return tell(c, dir, fmt.Sprintf("%q %d mode=777", name, size), "alloc")
}

func (r *rig) text(c *nfsclient.Client, dir nfs3.Handle, path ...string) string {
	r.t.Helper()
	file := hidden(c, dir, path...)
	r.ok(file.Status)
	res := c.Read(file.Handle, 0, oneMiB)
	r.ok(res.Status)
	equal(r.t, "the size of a control file", file.Attr.Value.Size, uint64(len(res.Data)))
	return string(res.Data)
}

func (r *rig) allocation(in nfs3.Handle, name string, size uint64) nfs3.Handle {
	r.t.Helper()
	r.ok(mkalloc(r.Client, in, name, size))
	return r.Lookup(in, name).Handle
}

// wantUse asks both df and the control file.
func (r *rig) wantUse(dir nfs3.Handle, size, used uint64) {
	r.t.Helper()
	var told admin.Allocation
	testpool.Must(r.t, json.Unmarshal([]byte(r.text(r.Client, dir, "json", "alloc")), &told))
	df := r.Fsstat(dir)
	equal(r.t, "size and use", [4]uint64{told.Size, told.Used, df.TotalBytes, df.TotalBytes - df.AvailBytes}, [4]uint64{size, used, size, used})
}

// convertAs changes a layout, and returns how its job ended.
func (r *rig) convertAs(c *nfsclient.Client, dir nfs3.Handle, name, options string) string {
	r.t.Helper()
	r.ok(tell(c, dir, options, "layout", name))
	var last control.Outcome
	testpool.Eventually(r.t, "the job has ended", func() bool {
		var log control.Log
		testpool.Must(r.t, json.Unmarshal([]byte(r.text(c, dir, "json", "log")), &log))
		last = log[len(log)-1]
		return !last.Job.Ended.IsZero()
	})
	return string(last.Job.State) + last.Job.Error
}

func TestLimitIsExactUnderConcurrentUse(t *testing.T) {
	r := newRig(t)
	const limit, step = 24 * oneMiB, 192 << 10 // large enough for writers to book ahead
	grow := map[string]func(dir, file nfs3.Handle, name string, n uint64) nfs3.Status{
		"write": func(_, file nfs3.Handle, _ string, n uint64) nfs3.Status {
			return r.Write(file, n*step, make([]byte, step), nfs3.Unstable).Status
		},
		"truncate": func(_, file nfs3.Handle, _ string, n uint64) nfs3.Status {
			return r.Setattr(file, size((n+1)*step)).Status
		},
		"create": func(dir, _ nfs3.Handle, name string, n uint64) nfs3.Status {
			return r.Create(dir, fmt.Sprint(name, n), nfs3.Guarded, size(step)).Status
		},
		"mkalloc": func(dir, _ nfs3.Handle, name string, n uint64) nfs3.Status {
			return mkalloc(r.Client, dir, name+"s", (n+1)*step)
		},
	}
	for round, users := range [][]string{{"write", "write", "write", "write", "write", "write"}, {"write", "write", "write", "truncate", "create", "mkalloc"}} {
		dir, elsewhere := r.allocation(r.root, fmt.Sprint("p1.", round), limit), r.dir(r.root, fmt.Sprint("p2.", round), alice, 0o777)
		var (
			all     sync.WaitGroup
			granted atomic.Uint64
		)
		for i, how := range users {
			// Every other file has its record in another catalog than the allocation.
			name, madeIn := fmt.Sprint("f", i, "-"), []nfs3.Handle{dir, elsewhere}[i%2]
			file := r.file(madeIn, name, alice, 0o666)
			r.ok(r.Rename(madeIn, name, dir, name).Status)
			all.Go(func() {
				status := nfs3.OK
				for n := uint64(0); status == nfs3.OK && n <= limit/step; n++ {
					if status = grow[how](dir, file, name, n); status == nfs3.OK {
						granted.Add(step)
					}
				}
				r.want(how, status, nfs3.ErrDQuot)
				// Each of the others can have one step in flight. So nobody was refused for what was booked ahead.
				if short := limit - int(granted.Load()); short >= len(users)*step {
					t.Errorf("a %s was refused with %d bytes left", how, short)
				}
			})
		}
		all.Wait()
		equal(t, "bytes granted", granted.Load(), limit)
		r.wantUse(dir, limit, limit)
	}
}

func TestWhatIsCharged(t *testing.T) {
	r := newRig(t)
	dir := r.allocation(r.root, "job", 16*oneMiB-100)
	r.made(r.Symlink(r.dir(dir, "sub", alice, 0o755), "link", "anywhere"))
	file := r.file(dir, "f", alice, 0o644)
	r.wantUse(dir, 16*oneMiB, 0)
	r.put(file, 0, []byte("x"))
	r.ok(r.Link(file, dir, "again").Status)
	r.wantUse(dir, 16*oneMiB, oneBlock)
	r.put(file, oneMiB, noise(1, large)) // and books ahead, which nobody sees
	r.wantUse(dir, 16*oneMiB, oneMiB+large)
	r.want("a truncate past the size", r.Setattr(file, size(16*oneMiB+1)).Status, nfs3.ErrDQuot)
	r.want("a huge truncate", r.Setattr(file, size(1<<63-1)).Status, nfs3.ErrDQuot)
	r.want("a write across the end", r.Write(file, 16*oneMiB-1, []byte("xy"), nfs3.FileSync).Status, nfs3.ErrDQuot)
	equal(t, "the size after refusals", r.stat(file).Size, oneMiB+large)
	r.ok(r.Setattr(file, size(6*oneMiB)).Status)

	equal(t, "two copies", r.convertAs(r.As(alice), dir, "f", "copies=2"), "done")
	r.wantUse(dir, 16*oneMiB, 12*oneMiB)
	wantWords(t, r.convertAs(r.As(alice), dir, "f", "copies=3"), "failed.*quota")
	equal(t, "a stripe", r.convertAs(r.As(alice), dir, "f", "stripe=64K,3"), "done")
	r.want("a write of two copies", r.Write(file, 8*oneMiB, []byte("x"), nfs3.FileSync).Status, nfs3.ErrDQuot)
	r.put(file, 8*oneMiB-1, []byte("x"))
	r.wantUse(dir, 16*oneMiB, 16*oneMiB)
	equal(t, "one copy", r.convertAs(r.As(alice), dir, "f", "copies=1 stripe=none"), "done")
	equal(t, "a copy of a range", r.convertAs(r.As(alice), dir, "f", "copies=2 range=1M-2M"), "done")
	r.wantUse(dir, 16*oneMiB, 9*oneMiB)
	r.wantBytes(file, oneMiB, noise(1, large))

	r.ok(r.Remove(dir, "f").Status)
	r.wantUse(dir, 16*oneMiB, 9*oneMiB)
	r.ok(r.Remove(dir, "again").Status)
	equal(t, "what new files get", r.convertAs(r.Client, dir, control.Name, "copies=2"), "done")
	r.want("a create of two copies", r.Create(dir, "g", nfs3.Guarded, size(8*oneMiB+1)).Status, nfs3.ErrDQuot)
	r.made(r.Create(dir, "g", nfs3.Guarded, size(8*oneMiB)))
	r.wantUse(dir, 16*oneMiB, 16*oneMiB)
}

func TestMakingAndResizing(t *testing.T) {
	r := newRig(t)
	homes := r.dir(r.root, "homes", nfsclient.User{}, 0o755)
	home, reserved := r.allocation(homes, "alice", 64*oneMiB), r.gateway.engine.Pool.Reserved
	r.ok(r.Setattr(home, ownedBy(alice, 0o1777)).Status)
	r.ok(mkalloc(r.As(alice), home, "job", 32*oneMiB))
	job := r.Lookup(home, "job").Handle
	r.put(r.file(job, "f", alice, 0o644), 0, noise(1, large))
	r.file(r.dir(home, "full", alice, 0o755), "f", alice, 0o644)
	r.dir(home, "empty", alice, 0o755)
	r.file(home, "file", alice, 0o644)
	for _, c := range []struct {
		user  nfsclient.User
		in    nfs3.Handle
		line  string
		want  nfs3.Status
		words string
	}{
		{alice, home, "job 32 MiB", nfs3.OK, "done"},
		{alice, home, "job 64K", nfs3.OK, "done"}, // though its file has booked ahead
		{alice, home, "job 60K", nfs3.ErrNotEmpty, "more than 60 KiB is in use"},
		{alice, home, "job 65M", nfs3.ErrDQuot, "no room for 65 MiB in the allocation above: /pool/homes/alice has 63.9 MiB free"},
		{alice, homes, "alice 1G", nfs3.ErrAccess, "no permission"},
		{alice, homes, "other 1M", nfs3.ErrAccess, "no permission"},
		{bob, home, "job 1M", nfs3.ErrPerm, "no permission"},
		{alice, home, "full 1M", nfs3.ErrNotEmpty, "not empty"},
		{alice, home, "file 1M", nfs3.ErrExist, "not a directory"},
		{alice, home, "empty 1M", nfs3.OK, "done"},
		{bob, home, "two  words\t1.5m\r", nfs3.OK, "done"},
		{alice, r.root, "huge 100P", nfs3.ErrNoSpc, "no room for 100 PiB in the pool"},
		{alice, home, ".. 1M", nfs3.ErrInval, "a name of its own"},
		{alice, home, "a/b 1M", nfs3.ErrInval, "a name in this directory"},
		{alice, home, "x 0", nfs3.ErrInval, "a size from 1 byte"},
		{alice, home, "x lots", nfs3.ErrInval, "not a size"},
		{alice, home, "10G", nfs3.ErrInval, "a name in this directory and a size"},
		{alice, home, "x 1M mode=9", nfs3.ErrInval, "not a mode"},
	} {
		r.want(c.line, tell(r.As(c.user), c.in, c.line, "alloc"), c.want)
		wantWords(t, r.text(r.As(c.user), c.in, "log"), c.words+".*\n$")
	}
	made := r.Lookup(home, "two  words").Attr.Value
	equal(t, "owner and mode", [2]uint32{made.UID, made.Mode}, [2]uint32{bob.UID, 0o755})
	r.wantUse(home, 64*oneMiB, large+oneMiB*5/2)
	r.ok(r.Rmdir(home, "empty").Status)
	r.wantUse(home, 64*oneMiB, large+oneMiB*3/2)

	r.settle()
	equal(t, "reserved", reserved(), 64*oneMiB-large)
	r.allocation(r.root, "brief", oneMiB)
	equal(t, "reserved with another", reserved(), 65*oneMiB-large)
	r.ok(r.Rmdir(r.root, "brief").Status)
	equal(t, "reserved after rmdir", reserved(), 64*oneMiB-large)
}

func TestRenameAndLinkAcrossAllocations(t *testing.T) {
	r := newRig(t)
	a, b := r.allocation(r.root, "p1.a", 16*oneMiB), r.allocation(r.root, "p2.b", oneMiB)
	file, plain, inner := r.file(a, "f", alice, 0o644), r.dir(a, "plain", alice, 0o755), r.allocation(a, "inner", oneMiB/2)
	r.put(file, 0, noise(1, oneMiB))
	r.want("a link across", r.Link(file, b, "g").Status, nfs3.ErrXDev)
	r.want("a link out", r.Link(file, r.root, "g").Status, nfs3.ErrXDev)
	r.want("a link into an inner one", r.Link(file, inner, "g").Status, nfs3.ErrXDev)
	r.want("a plain directory", r.Rename(a, "plain", b, "plain").Status, nfs3.ErrXDev)
	r.ok(r.Link(file, plain, "g").Status)
	r.want("a file with two names", r.Rename(a, "f", b, "f").Status, nfs3.ErrXDev)
	r.ok(r.Remove(plain, "g").Status)

	r.ok(r.Rename(a, "f", b, "f").Status)
	r.wantUse(a, 16*oneMiB, oneMiB/2)
	r.wantUse(b, oneMiB, oneMiB)
	r.want("into a full one", r.Rename(a, "inner", b, "inner").Status, nfs3.ErrDQuot)
	r.put(r.file(r.root, "next", alice, 0o644), 0, noise(2, oneMiB/2))
	r.ok(r.Rename(r.root, "next", b, "f").Status) // the file that it replaces makes the room
	r.ok(r.Rename(a, "inner", b, "inner").Status)
	r.wantUse(a, 16*oneMiB, 0)
	r.wantUse(b, oneMiB, oneMiB)
	r.ok(r.Rename(r.root, "p2.b", plain, "b").Status)
	r.wantUse(a, 16*oneMiB, oneMiB)
	r.wantUse(inner, oneMiB/2, 0)
	equal(t, "reserved", r.gateway.engine.Pool.Reserved(), 16*oneMiB-oneMiB/2)
}
