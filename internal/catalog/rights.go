package catalog

import (
	"context"
	"slices"

	"nfsquared/xref"
)

// A permission check must still be true when its change commits. So a step carries the Rights
// that the check read, and conflicts if they differ by the time it is taken or prepared. From
// then on an intent holds an object's whole record, but of a directory only one name. Whoever
// changes a directory's Rights therefore waits for those intents, with Quiesce.

// Rights are the attributes that decide who may do what to an object. The zero Rights match every object.
type Rights struct {
	Known bool   `cbor:"known"`
	Mode  uint32 `cbor:"mode"`
	UID   uint32 `cbor:"uid"`
	GID   uint32 `cbor:"gid"`
}

// Rights returns the object's present Rights.
func (r *Record) Rights() Rights { return Rights{true, r.Mode, r.UID, r.GID} }

// barrier keeps new intents out of a directory, so that a stream of them cannot starve a chmod.
type barrier struct {
	users  int
	lifted chan struct{}
}

// Quiesce waits until no change across catalogs is under way on a directory's names, and
// keeps new ones from being prepared until resume is called. The catalog must not be far.
func (c *Catalog) Quiesce(op *Op, dir xref.Ref) (resume func(), err error) {
	c.mu.Lock()
	b := c.barriers[dir]
	if b == nil {
		b = &barrier{lifted: make(chan struct{})}
		c.barriers[dir] = b
	}
	b.users++
	c.mu.Unlock()
	resume = func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if b.users--; b.users == 0 {
			delete(c.barriers, dir)
			close(b.lifted)
		}
	}
	err = c.View(op, func(tx *Txn) error {
		for id, in := range c.intents {
			// Without a cluster an overdue intent is decided already, though its coordinator may be down.
			if decided := c.overdue[id] != nil && c.set.pool.Team() == nil; !decided && in.changesNamesIn(dir) {
				return tx.awaitIntent(in)
			}
		}
		return nil
	})
	if err != nil {
		resume()
		return nil, err
	}
	return resume, nil
}

func (in *intent) changesNamesIn(dir xref.Ref) bool {
	return slices.ContainsFunc(in.steps, func(s Step) bool { return s.Action == SetEntry && s.Dir == dir })
}

// checkBarriers returns a heldError if steps may not be prepared now.
func (c *Catalog) checkBarriers(steps []Step) error {
	for _, s := range steps {
		if b := c.barriers[s.Dir]; b != nil && s.Action == SetEntry {
			return heldError{func(ctx context.Context) error {
				select {
				case <-b.lifted:
					return nil
				case <-ctx.Done():
					return ctx.Err()
				}
			}}
		}
	}
	return nil
}
