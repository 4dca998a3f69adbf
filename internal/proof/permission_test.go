package proof

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

const stranger = 1001

func (c *client) asStranger() *namespace.Request {
	req := c.root()
	req.UID, req.GID = stranger, stranger
	return req
}

func mode(bits uint32) namespace.Attrs { return namespace.Attrs{Set: namespace.Mode, Mode: bits} }
func owner(uid uint32) namespace.Attrs { return namespace.Attrs{Set: namespace.UID, UID: uid} }

// revocation is a change by a stranger, and attributes that take away the right to make it.
type revocation struct {
	name    string
	change  func(c *client) func(*namespace.Request) error
	of      string
	attrs   namespace.Attrs
	refusal syscall.Errno
}

func creating(at string, kind xref.Kind) func(*client) func(*namespace.Request) error {
	return func(c *client) func(*namespace.Request) error {
		name := c.name(at)
		return func(req *namespace.Request) error {
			_, err := c.FS.Create(req, name.Dir, name.Name, namespace.Spec{Kind: kind})
			return err
		}
	}
}

func unlinking(at string, isDir bool) func(*client) func(*namespace.Request) error {
	return func(c *client) func(*namespace.Request) error {
		name := c.name(at)
		return func(req *namespace.Request) error { _, err := c.FS.Remove(req, name.Dir, name.Name, isDir); return err }
	}
}

func relocating(from, to string) func(*client) func(*namespace.Request) error {
	return func(c *client) func(*namespace.Request) error {
		source, target := c.name(from), c.name(to)
		return func(req *namespace.Request) error { _, _, err := c.FS.Rename(req, source, target); return err }
	}
}

func linking(from, to string) func(*client) func(*namespace.Request) error {
	return func(c *client) func(*namespace.Request) error {
		ref, name := c.stat(from).Ref, c.name(to)
		return func(req *namespace.Request) error { _, _, err := c.FS.Link(req, ref, name.Dir, name.Name); return err }
	}
}

func resizing(at string) func(*client) func(*namespace.Request) error {
	return func(c *client) func(*namespace.Request) error {
		name := c.name(at)
		return func(req *namespace.Request) error {
			_, err := c.FS.Allocate(req, name.Dir, name.Name, 64<<10, namespace.Attrs{})
			return err
		}
	}
}

// Every change involves catalog 2, and the revocation does not. See openToStranger.
var revocations = []revocation{
	{"mkdir", creating("d3@3/new@2", xref.Directory), "d3@3", mode(0o700), syscall.EACCES},
	{"link", linking("d2@2/file@1", "d3@3/new"), "d3@3", mode(0o755), syscall.EACCES},
	{"remove", unlinking("d3@3/guest", false), "d3@3", mode(0o755), syscall.EACCES},
	{"remove and the sticky bit", unlinking("d3@3/guest", false), "d3@3", mode(0o1777), syscall.EPERM},
	{"rmdir", unlinking("d3@3/dir@2", true), "d3@3", mode(0o666), syscall.EACCES},
	{"rename out", relocating("d3@3/file@1", "d2@2/new"), "d3@3", mode(0o755), syscall.EACCES},
	{"rename in", relocating("d2@2/file@1", "d3@3/new"), "d3@3", mode(0o755), syscall.EACCES},
	{"rename a directory", relocating("d3@3/dir@3", "d2@2/new"), "d3@3/dir@3", mode(0o755), syscall.EACCES},
	{"rename out of a sticky directory", relocating("d1@1/file@1", "d2@2/new"), "d1@1/file@1", owner(0), syscall.EPERM},
	{"rename over a file in a sticky directory", relocating("d2@2/file@1", "d1@1/file@1"), "d1@1/file@1", owner(0), syscall.EPERM},
	{"make an allocation", resizing("d3@3/dir@2"), "d3@3", mode(0o755), syscall.EACCES},
}

// openToStranger lets the stranger make any of the changes in revocations.
func (c *client) openToStranger() {
	c.rename("d2@2/file@2", "d3@3/guest")
	for _, at := range []string{"d2@2", "d3@3", "d3@3/dir@3"} {
		c.setattr(at, mode(0o777))
	}
	c.setattr("d1@1", mode(0o1777))
	c.setattr("d1@1/file@1", owner(stranger))
}

// race revokes a right while the change that needs it waits for catalog 2. The revocation must
// either wait for the change, or have it refused.
func (r revocation) race(user, admin *client, stallCatalog func() (reached *atomic.Bool, resume func())) {
	t, change, ref := user.t, r.change(user), admin.stat(r.of).Ref
	reached, resume := stallCatalog()
	result := inBackground(func() error { return change(user.asStranger()) })
	testpool.Eventually(t, "the journal is stalled", reached.Load)
	<-admin.briefly().Ctx.Done() // time for the change to get as far as it can
	_, failed := admin.FS.SetAttr(admin.briefly(), ref, r.attrs)
	resume()
	switch err := result(); {
	case failed == nil && !errors.Is(err, r.refusal):
		t.Errorf("after the permission was gone, the change ended with %v; want %v", err, r.refusal)
	case err != nil && !errors.Is(err, r.refusal):
		t.Error(err)
	}
	if _, err := admin.FS.SetAttr(admin.root(), ref, r.attrs); !errors.Is(err, syscall.ESTALE) {
		admin.must(err)
	}
}

func TestNoChangeOutlivesItsPermission(t *testing.T) {
	t.Parallel()
	var all sync.WaitGroup // not t.Parallel, since these mostly wait
	defer all.Wait()
	for _, r := range revocations {
		all.Go(func() {
			t.Run(r.name+" before it is prepared", func(t *testing.T) {
				c := threeCatalogs(t)
				c.openToStranger()
				c.Stop()
				reached, resume := stallEpoch(c.Servers[1])
				c.open()
				r.race(c, c, func() (*atomic.Bool, func()) { return reached, resume })
			})
			t.Run(r.name+" once it is prepared, through another gateway", func(t *testing.T) {
				tm := newTeam(t, snugServers(t, 3))
				c := tm.leader()
				tm.Leader().Take(2, 3)
				tm.awaitAll()
				c.populate()
				c.openToStranger()
				tm.gateway(1).Take(2)
				tm.gateway(2).Take(3)
				tm.awaitAll()
				c.awaitCatalogs()
				r.race(tm.at(2), tm.at(1), func() (*atomic.Bool, func()) { return stall(tm.Servers[1], nfs3.ProcWrite, "journal.") })
			})
		})
	}
}

// A new object's group comes from its directory as that is when the object appears.
func TestMkdirHeedsASetgidBitSetMeanwhile(t *testing.T) {
	t.Parallel()
	c := threeCatalogs(t)
	c.openToStranger()
	c.Stop()
	_, resume := stallEpoch(c.Servers[1])
	c.open()
	mkdir := creating("d3@3/new@2", xref.Directory)(c)
	result := inBackground(func() error { return mkdir(c.asStranger()) })
	<-c.briefly().Ctx.Done()
	c.setattr("d3@3", namespace.Attrs{Set: namespace.Mode | namespace.GID, Mode: 0o2777, GID: 77})
	resume()
	c.must(result())
	if r := c.stat("d3@3/new@2"); r.GID != 77 || r.Mode&0o2000 == 0 {
		t.Errorf("the new directory has group %d and mode %o", r.GID, r.Mode)
	}
}

func TestNoWriteOutlivesItsPermission(t *testing.T) {
	t.Parallel()
	const file = "d1@1/file@2"
	for name, bits := range map[string]uint32{"read-only": 0o644, "setuid": 0o4777} {
		t.Run(name, func(t *testing.T) {
			c := threeCatalogs(t)
			c.setattr(file, mode(0o666))
			ref := c.stat(file).Ref
			reached, resume := stall(c.Servers[1], nfs3.ProcWrite, "nfsq/data")
			result := inBackground(func() error {
				_, _, err := c.FS.Write(c.asStranger(), ref, 0, []byte("late"), nfs3.FileSync)
				return err
			})
			testpool.Eventually(t, "the write is stalled", reached.Load)
			_, failed := c.FS.SetAttr(c.briefly(), ref, mode(bits))
			resume()
			if err := result(); err == nil && failed == nil {
				t.Errorf("a stranger's write landed after chmod had returned; the mode is %o", c.stat(file).Mode)
			}
			c.setattr(file, mode(bits))
		})
	}
}

func TestNoReadOutlivesItsPermission(t *testing.T) {
	t.Parallel()
	const file = "d1@1/file@2"
	c := threeCatalogs(t)
	c.setattr(file, mode(0o644))
	ref := c.stat(file).Ref
	reached, resume := stall(c.Servers[1], nfs3.ProcRead, "nfsq/data")
	result := inBackground(func() error {
		data, err := c.FS.Read(c.asStranger(), ref, 0, large)
		data.Owner.Release()
		return err
	})
	testpool.Eventually(t, "the read is stalled", reached.Load)
	c.setattr(file, mode(0o600))
	c.write(file, 0, small)
	resume()
	if err := result(); !errors.Is(err, syscall.EACCES) {
		t.Errorf("a stranger's read of what was written after chmod 600: %v", err)
	}
}

// There is always a mkdir under way, and the chmod must get its turn all the same.
func TestChmodIsNotStarvedByChangesAcrossCatalogs(t *testing.T) {
	t.Parallel()
	c := threeCatalogs(t)
	c.openToStranger()
	c.Servers[1].SetHook(func(*faultproxy.Call) faultproxy.Action { return faultproxy.Action{Delay: 20 * time.Millisecond} })
	dir := c.stat("d3@3").Ref
	var made atomic.Int64
	var all errgroup.Group
	for range 8 {
		all.Go(func() error {
			for {
				name := fmt.Sprint(made.Add(1), "@2")
				if _, err := c.FS.Create(c.asStranger(), dir, name, namespace.Spec{Kind: xref.Directory}); err != nil {
					return err
				}
			}
		})
	}
	testpool.Eventually(t, "directories are being made", func() bool { return made.Load() > 20 })
	effect, err := c.FS.SetAttr(c.root(), dir, mode(0o700))
	c.must(err)
	if err := all.Wait(); !errors.Is(err, syscall.EACCES) {
		t.Errorf("mkdir ended with %v", err)
	}
	if later := c.stat("d3@3").Entries - effect.After.Entries; later != 0 {
		t.Errorf("%d directories appeared after the chmod", later)
	}
	c.Servers[1].SetHook(nil)
}
