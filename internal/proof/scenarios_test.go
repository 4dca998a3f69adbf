package proof

import (
	"fmt"
	"slices"

	"nfsquared/internal/namespace"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/xref"
)

// scenarios start from the tree that populate describes. The slowest come first.
var scenarios = slices.Concat(operatorScenarios, openingScenarios, earlyScenarios, upkeepScenarios, dataScenarios, allocationScenarios, nameScenarios)

func renaming(from, to string) func(*client) { return func(c *client) { c.rename(from, to) } }
func removing(at string) func(*client)       { return func(c *client) { c.remove(at) } }

func making(at string, spec namespace.Spec) func(*client) {
	return func(c *client) { c.make(at, spec) }
}

func writing(at string, off uint64, n int) func(*client) {
	return func(c *client) { c.write(at, off, n) }
}

func truncating(at string, size uint64) func(*client) {
	return func(c *client) { c.truncate(at, size) }
}

func inOrder(steps ...func(*client)) func(*client) {
	return func(c *client) {
		for _, step := range steps {
			step(c)
		}
	}
}

var (
	settle     = (*client).settle
	reclaim    = (*client).reclaim
	checkpoint = (*client).checkpoint
	start      = (*client).start
)

const (
	oldFile = "d1@1/file@2" // its record and its bytes are on different partitions
	newFile = "d1@1/new@2"
)

var (
	createNew   = making(newFile, namespace.Spec{Kind: xref.File})
	createSmall = inOrder(createNew, writing(newFile, 0, small))
	emptying    = namespace.Attrs{Set: namespace.Size | namespace.Mode, Mode: 0o640}
)

var nameScenarios = []scenario{
	{name: "create guarded", action: createNew},
	{name: "create unchecked", action: making(newFile, namespace.Spec{Kind: xref.File, IfExists: namespace.Reuse, Attrs: emptying})},
	{name: "create unchecked over a file", action: making(oldFile, namespace.Spec{Kind: xref.File, IfExists: namespace.Reuse, Attrs: emptying})},
	{name: "create exclusive", action: making(newFile, namespace.Spec{Kind: xref.File, IfExists: namespace.ReuseIfSame, Verifier: 77})},
	{name: "symlink", action: making("d2@2/link", namespace.Spec{Kind: xref.Symlink, Target: "../elsewhere"})},
	{name: "mknod", action: making("d2@2/null", namespace.Spec{Kind: xref.CharDevice, Device: 1<<32 | 3})},
	{name: "setattr", action: func(c *client) {
		c.setattr(oldFile, namespace.Attrs{Set: namespace.Mode | namespace.UID | namespace.GID | namespace.Mtime, Mode: 0o444, UID: 5, GID: 6, Mtime: 7})
	}},
	{name: "mkdir within a catalog", action: func(c *client) { c.mkdir("d1@1/new@1") }},
	{name: "mkdir across catalogs", action: func(c *client) { c.mkdir("d1@1/new@2") }},
	{name: "rmdir within a catalog", action: func(c *client) { c.rmdir("d2@2/dir@2") }},
	{name: "rmdir across catalogs", action: func(c *client) { c.rmdir("d2@2/dir@1") }},
	{name: "link within a catalog", action: func(c *client) { c.link(oldFile, "d1@1/second") }},
	{name: "link across catalogs", action: func(c *client) { c.link(oldFile, "d2@2/second") }},
	{name: "remove within a catalog", action: removing(oldFile)},
	{name: "remove across catalogs", setup: renaming(oldFile, "d2@2/guest"), action: removing("d2@2/guest")},
	{name: "remove one of two names", setup: func(c *client) { c.link(oldFile, "d2@2/second") }, action: removing("d2@2/second")},
	{name: "rename within a directory", action: renaming(oldFile, "d1@1/renamed")},
	{name: "rename within a catalog", action: renaming(oldFile, "d1@1/dir@1/moved")},
	{name: "rename across catalogs", action: renaming(oldFile, "d2@2/moved")},
	{name: "rename a directory across catalogs", action: renaming("d2@2", "d1@1/dir@2/moved")},
	{name: "rename over a file within a catalog", action: renaming(oldFile, "d1@1/file@1")},
	{name: "rename over a file across catalogs", action: renaming(oldFile, "d2@2/file@1")},
	{name: "rename over a directory within a catalog", action: renaming("d1@1/dir@1", "other@1"), setup: func(c *client) { c.mkdir("other@1") }},
	{name: "rename over a directory across four catalogs", shape: shape{members: 4}, action: renaming("d3@3/dir@1", "d2@2/dir@4")},
	{name: "rename on servers that sync only at COMMIT", shape: shape{quirk: faultproxy.WeakCommits}, action: renaming(oldFile, "d2@2/file@1"), expect: "COMMIT .*journal"},
}

var dataScenarios = slices.Concat(firstWrites(large), changesOfAFile(large))

// firstWrites are for a new file.
func firstWrites(large int) []scenario {
	return []scenario{
		{name: "inline write", setup: createNew, action: writing(newFile, 100, small), then: settle, expect: "WRITE nfsq/data"},
		{name: "inline overwrite", setup: createSmall, action: writing(newFile, 100, small+1), piecemeal: true},
		{name: "write that outgrows the record", setup: createSmall, action: writing(newFile, small/2, large), piecemeal: true},
		{name: "stable write to a new file", setup: createNew, action: writing(newFile, 0, large), then: settle, piecemeal: true},
		{name: "unstable writes to a new file", setup: createNew, action: func(c *client) { c.writeAndCommit(newFile, 0, large) }, piecemeal: true},
		{name: "unstable writes settled before their commit", setup: createNew, action: func(c *client) { c.writeAndCommit(newFile, 0, large, settle) }, piecemeal: true},
		{name: "truncate an inline file", setup: createSmall, action: truncating(newFile, 10), then: settle},
	}
}

// changesOfAFile are for one of about that size.
func changesOfAFile(large int) []scenario {
	end := uint64(large)
	return []scenario{
		{name: "stable overwrite and append", action: writing(oldFile, end/2, large), then: settle, piecemeal: true},
		{name: "stable write to a file being written", setup: writing(oldFile, end, small), action: writing(oldFile, 2*end, small), piecemeal: true},
		{
			name: "stable write in pieces that only COMMIT syncs", action: writing(oldFile, end-small, large), piecemeal: true,
			shape: shape{quirk: func() faultproxy.Hook {
				return faultproxy.Chain(faultproxy.WeakCommits(), faultproxy.ShortWrites(8<<10))
			}},
		},
		{name: "unstable overwrite and append", action: func(c *client) { c.writeAndCommit(oldFile, end/2, large) }, piecemeal: true},
		{name: "unstable writes checkpointed before their commit", action: func(c *client) { c.writeAndCommit(oldFile, end, large, checkpoint) }, piecemeal: true},
		{name: "truncate down", action: truncating(oldFile, 5000), then: settle, expect: "SETATTR nfsq/data"},
		{name: "truncate up", action: truncating(oldFile, 2*end), then: settle, expect: "SETATTR nfsq/data"},
		{name: "truncate to zero", action: truncating(oldFile, 0), then: reclaim, expect: "REMOVE nfsq/data"},
		{name: "truncate down and up again", setup: truncating(oldFile, 5000), action: truncating(oldFile, end), then: settle},
		{name: "truncate a file being written", setup: writing(oldFile, end, small), action: truncating(oldFile, 5000), then: settle},
		{name: "write past a truncate", setup: truncating(oldFile, 5000), action: writing(oldFile, end/2, small), piecemeal: true},
		{name: "write after a truncate to zero", setup: truncating(oldFile, 0), action: writing(oldFile, end/2, small), piecemeal: true},
		{
			name: "set the mtime of a file being written", setup: writing(oldFile, end, small),
			action: func(c *client) { c.setattr(oldFile, namespace.Attrs{Set: namespace.Mtime, Mtime: 7}) },
		},
	}
}

// fillJournal appends about n times 16 KiB to the first catalog's journal, which starts with 256 KiB.
func fillJournal(n int) func(*client) {
	return func(c *client) {
		for range n {
			c.write(newFile, 0, 16<<10)
		}
	}
}

func churn(c *client) {
	const files = 40
	for i := range files {
		c.create(fmt.Sprint("d1@1/", i))
	}
	c.checkpoint()
	for i := range files {
		c.remove(fmt.Sprint("d1@1/", i))
	}
}

var upkeepScenarios = []scenario{
	{name: "first checkpoint of an epoch", action: renaming(oldFile, "d2@2/file@1"), then: checkpoint, expect: "REMOVE .*/dir-"},
	{
		name: "checkpoint that appends", setup: inOrder(createNew, checkpoint),
		action: renaming(newFile, "d1@1/renamed"), then: checkpoint, expect: "WRITE .*/dir-.* at [1-9]",
	},
	{name: "compaction", setup: churn, action: createNew, then: checkpoint, expect: "REMOVE .*/dir-"},
	{name: "compaction for lack of room", setup: crampTables, action: removing(oldFile), then: checkpoint, expect: "REMOVE .*/dir-", sample: 3},
	{name: "reclaiming", action: removing(oldFile), then: inOrder(reclaim, checkpoint), expect: "REMOVE nfsq/data"},
	{name: "journal growth", setup: inOrder(createNew, fillJournal(7)), action: writing(newFile, 1, 16<<10-1), expect: "journal.* at 262144", piecemeal: true},
	{name: "clean stop", action: writing(oldFile, large, small), then: func(c *client) { c.Stop() }, expect: "REMOVE .*journal", piecemeal: true},
	{
		name: "change of the pool's settings", expect: "p2 WRITE nfsq/label",
		action: func(c *client) {
			c.twice(func() error {
				return c.Pool.Pool.Update(c.ctx, func(config *pool.Config) error { return config.SetSetting("several sectors", noise(small)) })
			})
		},
	},
}

func wantMembers(n int) func(*client) {
	return func(c *client) {
		if members := c.Pool.Pool.Config().Members; len(members) != n {
			c.t.Fatalf("the members are %+v; want %d", members, n)
		}
	}
}

// leaveChores gives recovery one of each: an inline file, one being written, a truncate and garbage.
var leaveChores = inOrder(createSmall, writing("d2@2/file@1", large, small), truncating("d2@2/file@2", 5000), removing("d1@1/file@1"))

var openingScenarios = []scenario{
	{name: "forming a pool", shape: shape{blanks: 2}, action: inOrder(start, func(c *client) { c.mkdir("first@2") }), check: wantMembers(2)},
	{name: "adding a partition", shape: shape{members: 1, blanks: 1}, action: inOrder(start, func(c *client) { c.mkdir("first@2") }), check: wantMembers(2)},
	{
		name: "recovery of chores and of changes in doubt", action: start, then: inOrder(settle, reclaim), invisible: true,
		wreck: func(c *client) {
			leaveChores(c)
			// The first rename has committed at p2, and p1 has yet to follow. The second has only its intent at p2.
			c.killAt(2, "p1 WRITE .*journal", inOrder(renaming("d2@2/dir@2", "d1@1/dir@1/moved"), renaming(oldFile, "d2@2/moved")))
		},
	},
	{
		name: "recovery of half a checkpoint", shape: shape{members: 1}, expect: "REMOVE .*/dir-",
		wreck:  func(c *client) { c.rename("d1@1/file@1", "moved"); c.killAt(1, "WRITE .*/head", checkpoint) },
		action: inOrder(start, removing("moved")), then: checkpoint,
	},
}
