package proof

import (
	"fmt"
	"strings"

	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/xref"
)

// lateEpoch has a catalog's every opening wait for its journal, so that clients find it readable and not yet writable.
func lateEpoch(id xref.CatalogID) shape {
	journal := fmt.Sprintf("catalogs/%d/journal.", id)
	return shape{
		quirk: func() faultproxy.Hook {
			tries := 0
			return func(c *faultproxy.Call) faultproxy.Action {
				if c.Is(nfs3.ProcCreate) && strings.Contains(c.Path, journal) {
					if tries++; tries%8 != 0 { // about 50 ms
						return faultproxy.Action{Status: nfs3.ErrJukebox}
					}
				}
				return faultproxy.Action{}
			}
		},
	}
}

// early is a change that a client asks for while the pool opens after a crash. After the next
// crash another client comes first, with other changes across the same catalogs.
func early(name string, late xref.CatalogID, change func(*client)) scenario {
	var file, dir xref.Ref // it has handles, for a walk would wait until the changes in doubt are resolved
	bystander := func(c *client) {
		_, _, err := c.FS.Link(c.root(), file, dir, "second")
		c.must(err)
		_, err = c.FS.Remove(c.root(), dir, "second", false)
		c.must(err)
	}
	return scenario{
		name: fmt.Sprintf("%s while catalog %d opens", name, late), shape: lateEpoch(late),
		wreck: func(c *client) {
			c.create("d2@2/dir@2/first")
			file, dir = c.stat("d2@2/dir@2/first").Ref, c.stat("d1@1/dir@1").Ref
			bystander(c)
			c.flush()
			c.Crash()
		},
		action: inOrder(start, change), bystander: bystander,
	}
}

var earlyScenarios = []scenario{
	early("rename across catalogs", 1, renaming(oldFile, "d2@2/file@1")),
	early("rename across catalogs", 2, renaming(oldFile, "d2@2/file@1")),
	early("mkdir across catalogs", 2, making("d1@1/new@2", namespace.Spec{Kind: xref.Directory})),
	early("truncate", 1, truncating(oldFile, 0)),
}
