package proof

import (
	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

func (c *client) tryAllocate(at string, size uint64) error {
	c.t.Helper()
	name := c.name(at)
	req := c.root()
	req.OnFailure = nil // asking for more than there is, is no fault of the pool
	_, err := c.FS.Allocate(req, name.Dir, name.Name, size, namespace.Attrs{})
	return err
}

func (c *client) allocate(at string, size uint64) { c.t.Helper(); c.must(c.tryAllocate(at, size)) }

func allocating(at string, size uint64) func(*client) {
	return func(c *client) { c.allocate(at, size) }
}

// limitOf returns an allocation's size, or 0, once it has compared the use that the pool tells with a walk.
func (c *client) limitOf(r *catalog.Record) uint64 {
	c.t.Helper()
	if !r.IsAllocation() {
		return 0
	}
	told, err := c.FS.Allocation(c.root(), r)
	if c.must(err); told.Used != c.chargesBelow(r.Ref) {
		c.t.Fatalf("%s tells a use of %d, and has %d", r.Name, told.Used, c.chargesBelow(r.Ref))
	}
	return told.Size
}

// chargesBelow is for small directories, whose files have one name.
func (c *client) chargesBelow(dir xref.Ref) (sum uint64) {
	page, err := c.FS.List(c.root(), dir, stored.FirstCookie-1, 1024)
	c.must(err)
	for _, e := range page.Entries {
		r, err := c.FS.Stat(c.root(), e.Ref)
		switch c.must(err); {
		case r.IsAllocation():
			sum += r.Holding.Bytes
		case r.Kind == xref.Directory:
			sum += c.chargesBelow(r.Ref)
		case r.Kind == xref.File:
			sum += (r.Size + 4095) / 4096 * 4096 * uint64(r.Layout.Copies())
		}
	}
	return sum
}

// allot makes an allocation in each catalog. The first has a file of its own, and one whose record is in the other.
func allot(c *client) {
	c.allocate("a@1", 4<<20)
	c.allocate("b@2", 1<<20)
	c.allocate("a@1/inner", 64<<10)
	c.put("a@1/own@2", large)
	c.rename("d2@2/file@1", "a@1/guest")
}

var (
	allotted = shape{arrange: allot}
	// In a roomy allocation a writer books ahead, and a crash leaves that to be given back.
	allottedAmply = shape{arrange: func(c *client) {
		allot(c)
		for _, s := range c.Servers {
			s.Disk.SetCapacity(32 << 20)
		}
		c.awaitReserves()
		c.allocate("a@1", 16<<20)
	}}
)

var allocationScenarios = []scenario{
	{name: "mkalloc across catalogs", action: allocating("d1@1/new@2", 1<<20)},
	{name: "mkalloc within an allocation", shape: allotted, action: allocating("a@1/new", 1<<20)},
	{name: "resize an allocation", shape: allotted, setup: renaming("b@2", "a@1/b"), action: allocating("a@1/b", 2<<20)},
	{name: "rmdir of an allocation", shape: allotted, action: func(c *client) { c.rmdir("b@2") }},
	{name: "rename a file between allocations", shape: allotted, action: renaming("a@1/own@2", "b@2/moved")},
	{name: "rename an allocation into another", shape: allotted, action: renaming("a@1/inner", "b@2/inner")},
	{name: "rename a file being written out of an allocation", shape: allottedAmply, setup: writing("a@1/guest", large, large), action: renaming("a@1/guest", oldFile)},
	{name: "remove from an allocation across catalogs", shape: allotted, action: removing("a@1/guest")},
	{name: "append in an allocation", shape: allottedAmply, action: writing("a@1/own@2", large, large), then: settle, piecemeal: true},
	{name: "append in an allocation across catalogs", shape: allottedAmply, action: writing("a@1/guest", large, large), then: settle, piecemeal: true},
	{name: "truncate up in an allocation", shape: allotted, action: truncating("a@1/guest", 3*large), then: settle},
	{name: "truncate down in an allocation", shape: allotted, action: truncating("a@1/own@2", 5000), then: settle},
}
