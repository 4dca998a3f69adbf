package catalog

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// EachRecord visits the catalog's records in order, a shard at a time.
// A damaged shard goes to damaged, or ends the walk if that is nil.
func (c *Catalog) EachRecord(op *Op, visit func(*Record) error, damaged func(error)) error {
	shards, err := c.Current().Shards(op)
	for shard := table.Shard(0); err == nil && shard < shards; shard++ {
		var records []*Record
		if records, err = c.Current().Records(op, shard); errors.Is(err, stored.ErrDamaged) && damaged != nil {
			damaged(err)
			records, err = nil, nil
		}
		for i := 0; err == nil && i < len(records); i++ {
			err = visit(records[i])
		}
	}
	return err
}

// EachGarbage visits a partition's garbage, oldest first.
func (c *Catalog) EachGarbage(op *Op, partition stored.PartitionID, visit func(Garbage)) error {
	for after := GarbageKey(""); ; {
		page, err := c.Current().Garbage(op, partition, after, table.ShardSize)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, g := range page {
			visit(g)
		}
		after = page[len(page)-1].Key
	}
}

// books are a catalog's sums and lists, as its records say they should be.
type books struct {
	objects  int64
	usage    map[stored.PartitionID]Usage
	listings map[string]bool // by key; true: missing from the list; false: listed in error
}

func (c *Catalog) recount(op *Op) (b books, err error) {
	b.usage, b.listings = map[stored.PartitionID]Usage{}, map[string]bool{}
	err = c.EachRecord(op, func(r *Record) error {
		b.objects++
		b.usage[wholePool] = b.usage[wholePool].plus(Usage{Reserved: r.reservation()})
		for i, p := range r.Layout {
			b.usage[p.Partition] = b.usage[p.Partition].plus(r.charge(i))
		}
		for _, chore := range chores {
			if chore.lists(r) {
				b.listings[chore.key(r.Ref)] = true
			}
		}
		return nil
	}, nil)
	for _, m := range c.set.pool.Config().Members {
		if err == nil {
			err = c.EachGarbage(op, m.ID, func(Garbage) { b.usage[m.ID] = b.usage[m.ID].plus(Usage{Garbage: 1}) })
		}
	}
	for _, chore := range chores {
		if err == nil {
			err = c.EachDue(op, chore, func(ref xref.Ref) error {
				if key := chore.key(ref); b.listings[key] {
					delete(b.listings, key)
				} else {
					b.listings[key] = false
				}
				return nil
			})
		}
	}
	return b, err
}

// EachDue visits the files that need a chore, in order.
func (c *Catalog) EachDue(op *Op, chore Chore, visit func(xref.Ref) error) error {
	for after := xref.Ref(0); ; {
		refs, err := c.Current().Due(op, chore, after, table.ShardSize)
		for i := 0; err == nil && i < len(refs); i++ {
			after, err = refs[i], visit(refs[i])
		}
		if err != nil || len(refs) == 0 {
			return err
		}
	}
}

// ErrBusy says that a catalog changed while its books were being checked.
var ErrBusy = errors.New("the catalog is busy")

// Audit compares the catalog's sums and lists with its records, and returns
// what is wrong, in words. With repair set it puts that right.
func (c *Catalog) Audit(op *Op, repair bool) (wrong []string, err error) {
	if c.far {
		return farAudit.call(c, op, repair)
	}
	var commits uint64
	if err := c.View(op, func(*Txn) error { commits = c.commits; return nil }); err != nil {
		return nil, err
	}
	b, err := c.recount(op)
	if err != nil {
		return nil, err
	}
	var surplus int64
	err = c.Update(op, func(tx *Txn) error {
		if wrong = nil; c.commits != commits {
			return ErrBusy
		}
		if c.objects != b.objects {
			wrong = append(wrong, fmt.Sprintf("it counts %d objects and has %d", c.objects, b.objects))
		}
		for _, m := range append([]pool.Member{{ID: wholePool, Name: "the pool"}}, c.set.pool.Config().Members...) {
			if have, want := c.usage[m.ID], b.usage[m.ID]; have != want {
				wrong = append(wrong, fmt.Sprintf("it counts %+v on %s and has %+v", have, m.Name, want))
				tx.charge(m.ID, want.minus(have))
			}
		}
		if len(b.listings) > 0 {
			wrong = append(wrong, fmt.Sprintf("its lists of files being written or repaired are wrong for %d", len(b.listings)))
		}
		// A transaction holds only so much. The next audit finds the rest.
		for _, key := range slices.Sorted(maps.Keys(b.listings))[:min(len(b.listings), 4*table.ShardSize)] {
			m := mutation{kind: mutateMeta, verb: remove, key: key}
			if b.listings[key] {
				m.verb = replace
			}
			tx.mutations = append(tx.mutations, m)
		}
		if surplus = c.objects - b.objects; !repair {
			tx.mutations = tx.mutations[:0]
		}
		return nil
	})
	if err != nil || !repair || surplus == 0 {
		return wrong, err
	}
	c.mu.Lock()
	c.objects -= surplus
	c.mu.Unlock()
	return wrong, c.Checkpoint(op.Ctx) // only a head stores the count of objects
}
