package catalog

import (
	"context"
	"time"

	"nfsquared/xref"
)

// An intent holds names, not their directory. If a crash or an outage has made it
// overdue, the directory's times and link count may lack a change that was
// acknowledged. So its record waits too, unless that needs a catalog that is away.

func (c *Catalog) markOverdue(id txnID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if in := c.intents[id]; in != nil {
		c.overdue[id] = in
	}
}

// sound reports whether nothing keeps the catalog from its work. It takes no lock.
func (c *Catalog) sound() bool {
	return c != nil && (c.far && c.lastReport().Sound || !c.far && !c.hindered.Load() && c.host.Up())
}

func (tx *Txn) awaitOverdue(dir xref.Ref) error {
	c := tx.c
	for id, in := range c.overdue {
		if tx.pastHolds || !in.changesNamesIn(dir) || !c.sound() || !(*c.set.catalogs.Load())[id.Coordinator].sound() {
			continue
		}
		tx.blocked = true
		tx.wait = func(ctx context.Context) error {
			select {
			case <-in.resolved:
			case <-time.After(resolveInterval): // to see whether both are still sound
			case <-ctx.Done():
			}
			return ctx.Err()
		}
		return errAgain
	}
	return nil
}
