package proof

import (
	"context"
	"math/rand/v2"
	"path"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/placement"
	"nfsquared/xref"
)

// client uses a pool by path, as root. An error fails the test.
type client struct {
	*testpool.Pool
	t   testing.TB
	ctx context.Context
	rig *rig // nil outside a sweep
	// lastRequest numbers the changes, so that they can be sent again. While it is 0 they have no number.
	lastRequest catalog.RequestID
}

// byName puts "x@2" on partition p2, if that is on offer.
var byName = placement.Func(func(f placement.File, among []placement.Partition) (placement.Choice, error) {
	_, number, _ := strings.Cut(f.Name, "@")
	for _, p := range among {
		if p.Name == "p"+number {
			return placement.Choice{Partition: p.Name}, nil
		}
	}
	return placement.Choice{}, nil
})

// snugServers have disks just too small for the pool's reserve, which is slow to write. A soak gets large ones.
func snugServers(t testing.TB, n int) []*testpool.Server {
	servers := testpool.Servers(t, n)
	for _, s := range servers {
		if !*soak {
			s.Disk.SetCapacity(6<<20 - 1)
		}
	}
	return servers
}

// newClient does not open the pool yet.
func newClient(t testing.TB, servers []*testpool.Server) *client {
	c := &client{Pool: testpool.On(t, servers), t: t}
	c.Options.Policy = byName
	c.renewPatience()
	return c
}

// renewPatience sets the deadline of all requests from now on. It is there only so that a failing test ends.
func (c *client) renewPatience() {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	c.t.Cleanup(cancel)
	c.ctx = ctx
}

func (c *client) must(err error) {
	c.t.Helper()
	testpool.Must(c.t, err)
}

func (c *client) root() *namespace.Request { return c.AsRoot(c.ctx) }

func (c *client) change() *namespace.Request {
	req := c.root()
	if c.lastRequest != 0 {
		c.lastRequest++
		req.Request = c.lastRequest
	}
	return req
}

func (c *client) stat(at string) *catalog.Record {
	c.t.Helper()
	r, err := c.Resolve(c.ctx, path.Join(catalog.RootName, at))
	c.must(err)
	return r
}

func (c *client) name(at string) namespace.Name {
	c.t.Helper()
	return namespace.Name{Dir: c.stat(path.Dir(at)).Ref, Name: path.Base(at)}
}

func (c *client) make(at string, spec namespace.Spec) {
	c.t.Helper()
	name := c.name(at)
	_, err := c.FS.Create(c.change(), name.Dir, name.Name, spec)
	c.must(err)
}

func (c *client) create(at string) { c.t.Helper(); c.make(at, namespace.Spec{Kind: xref.File}) }
func (c *client) mkdir(at string)  { c.t.Helper(); c.make(at, namespace.Spec{Kind: xref.Directory}) }
func (c *client) remove(at string) { c.t.Helper(); c.unlink(at, false) }
func (c *client) rmdir(at string)  { c.t.Helper(); c.unlink(at, true) }

func (c *client) unlink(at string, isDir bool) {
	c.t.Helper()
	name := c.name(at)
	_, err := c.FS.Remove(c.change(), name.Dir, name.Name, isDir)
	c.must(err)
}

func (c *client) rename(from, to string) {
	c.t.Helper()
	_, _, err := c.FS.Rename(c.change(), c.name(from), c.name(to))
	c.must(err)
}

func (c *client) link(from, to string) {
	c.t.Helper()
	name := c.name(to)
	_, _, err := c.FS.Link(c.change(), c.stat(from).Ref, name.Dir, name.Name)
	c.must(err)
}

func (c *client) setattr(at string, attrs namespace.Attrs) {
	c.t.Helper()
	_, err := c.FS.SetAttr(c.change(), c.stat(at).Ref, attrs)
	c.must(err)
}

func (c *client) truncate(at string, size uint64) {
	c.t.Helper()
	c.setattr(at, namespace.Attrs{Set: namespace.Size, Size: size})
}

// noise returns n bytes that depend on n and on nothing else.
func noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8), byte(n >> 16)}).Read(data)
	return data
}

// write stores noise(n) at off, stably.
func (c *client) write(at string, off uint64, n int) {
	c.t.Helper()
	_, _, err := c.FS.Write(c.root(), c.stat(at).Ref, off, noise(n), nfs3.FileSync)
	c.must(err)
}

// put makes a file of noise(n).
func (c *client) put(at string, n int) {
	c.t.Helper()
	c.create(at)
	c.write(at, 0, n)
}

// writeAndCommit stores noise(n) at off in two unstable writes and commits them,
// with meanwhile in between. Like an NFS client, it writes again if the verifier changed.
func (c *client) writeAndCommit(at string, off uint64, n int, meanwhile ...func(*client)) (rounds int) {
	c.t.Helper()
	ref, data := c.stat(at).Ref, noise(n)
	for rounds = 1; ; rounds++ {
		_, first, err := c.FS.Write(c.root(), ref, off, data[:n/2], nfs3.Unstable)
		c.must(err)
		_, second, err := c.FS.Write(c.root(), ref, off+uint64(n/2), data[n/2:], nfs3.Unstable)
		c.must(err)
		for _, do := range meanwhile {
			do(c)
		}
		_, committed, err := c.FS.Commit(c.root(), ref)
		if c.must(err); first == committed && second == committed {
			return rounds
		}
		meanwhile = nil
	}
}

func (c *client) read(r *catalog.Record) string {
	c.t.Helper()
	data, err := c.FS.Read(c.root(), r.Ref, 0, int(r.Size)+1)
	c.must(err)
	defer data.Owner.Release()
	return string(data.Bytes)
}

// twice allows for one failure: unlike a client's call, upkeep may fail when a server restarts under it.
func (c *client) twice(do func() error) {
	c.t.Helper()
	if do() != nil {
		c.must(do())
	}
}

// open opens the pool, and waits until every partition answers.
func (c *client) open() {
	c.t.Helper()
	c.Open()
	c.AwaitUp()
}

// start opens the pool unless it is open.
func (c *client) start() {
	c.t.Helper()
	if c.Engine == nil {
		c.twice(func() (err error) { c.Engine, err = engine.Open(c.ctx, c.Options); return err })
	}
	testpool.Eventually(c.t, "an export that was away at the start has joined", func() bool { return len(c.Pool.Pool.Latecomers()) == 0 })
	c.AwaitUp()
}

// awaitCatalogs waits until every catalog takes changes.
func (c *client) awaitCatalogs() {
	c.t.Helper()
	for _, cat := range c.Catalogs.All() {
		c.must(cat.Verify(c.ctx, false, func(d catalog.Damage) { c.t.Error(d.Err) }))
	}
}

func (c *client) checkpoint() {
	c.t.Helper()
	for _, cat := range c.Catalogs.All() {
		c.twice(func() error { return cat.Checkpoint(c.ctx) })
	}
}

// unsettled counts the files whose backend files lag.
func (c *client) unsettled() (n int) {
	op := &catalog.Op{Ctx: c.ctx}
	for _, cat := range c.Catalogs.All() {
		refs, err := cat.Due(op, catalog.Unsettled, 0, 1<<10)
		c.must(err)
		n += len(refs)
	}
	return n
}

func (c *client) settle() {
	c.t.Helper()
	testpool.Eventually(c.t, "every file is settled", func() bool { c.Content.SettleAll(c.ctx); return c.unsettled() == 0 })
}

// garbage counts the backend files that are listed for removal.
func (c *client) garbage() (n int64) {
	for _, cat := range c.Catalogs.All() {
		for _, usage := range cat.Stats().Usage {
			n += usage.Garbage
		}
	}
	return n
}

// inDoubt counts the intents that wait for an outcome.
func (c *client) inDoubt() (n int) {
	for _, cat := range c.Catalogs.All() {
		n += cat.Stats().InDoubt
	}
	return n
}

// flush makes durable what the catalogs journal lazily.
func (c *client) flush() {
	c.t.Helper()
	req := c.root()
	for _, cat := range c.Catalogs.All() {
		c.must(cat.EachRecord(&req.Op, func(*catalog.Record) error { return nil }, nil))
	}
	c.must(req.Settle())
}
