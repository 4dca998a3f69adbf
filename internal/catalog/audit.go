package catalog

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// EachRecord visits the catalog's records in order, a shard at a time.
// A damaged shard goes to damaged, or ends the walk if that is nil.
func (c *Catalog) EachRecord(op *Op, visit func(*Record) error, damaged func(error)) error {
	shards, err := c.Shards(op)
	for shard := table.Shard(0); err == nil && shard < shards; shard++ {
		var records []*Record
		if records, err = c.Records(op, shard); errors.Is(err, stored.ErrDamaged) && damaged != nil {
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
		page, err := c.Garbage(op, partition, after, table.ShardSize)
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
	objects   int64
	usage     map[stored.PartitionID]Usage
	unsettled map[xref.Ref]bool // true: missing from the list; false: listed in error
}

func (c *Catalog) recount(op *Op) (b books, err error) {
	b.usage, b.unsettled = map[stored.PartitionID]Usage{}, map[xref.Ref]bool{}
	err = c.EachRecord(op, func(r *Record) error {
		b.objects++
		eachCharge(r, func(partition stored.PartitionID, u Usage) { b.usage[partition] = b.usage[partition].plus(u) })
		if r.Unsettled() {
			b.unsettled[r.Ref] = true
		}
		return nil
	}, nil)
	for _, m := range c.set.pool.Config().Members {
		if err == nil {
			err = c.EachGarbage(op, m.ID, func(Garbage) { b.usage[m.ID] = b.usage[m.ID].plus(Usage{Garbage: 1}) })
		}
	}
	for after := xref.Ref(0); err == nil; {
		var refs []xref.Ref
		if refs, err = c.Unsettled(op, after, table.ShardSize); len(refs) == 0 {
			break
		}
		for _, after = range refs {
			if b.unsettled[after] {
				delete(b.unsettled, after)
			} else {
				b.unsettled[after] = false
			}
		}
	}
	return b, err
}

// eachCharge tells what a record adds to the usage of partitions.
func eachCharge(r *Record, charge func(stored.PartitionID, Usage)) {
	for i, p := range r.Layout {
		u := Usage{Pieces: 1, Bytes: int64(p.Bytes)}
		if i == 0 {
			u.Inline = inlineCost(r)
		}
		charge(p.Partition, u)
	}
}

// ErrBusy says that a catalog changed while its books were being checked.
var ErrBusy = errors.New("the catalog is busy")

// Audit compares the catalog's sums and lists with its records, and returns
// what is wrong, in words. With repair set it puts that right.
func (c *Catalog) Audit(op *Op, repair bool) (wrong []string, err error) {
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
		for _, m := range c.set.pool.Config().Members {
			if have, want := c.usage[m.ID], b.usage[m.ID]; have != want {
				wrong = append(wrong, fmt.Sprintf("it counts %+v on %s and has %+v", have, m.Name, want))
				tx.charge(m.ID, want.plus(Usage{-have.Pieces, -have.Bytes, -have.Garbage, -have.Inline}))
			}
		}
		if len(b.unsettled) > 0 {
			wrong = append(wrong, fmt.Sprintf("its list of files being written is wrong for %d", len(b.unsettled)))
		}
		// A transaction holds only so much. The next audit finds the rest.
		for _, ref := range slices.Sorted(maps.Keys(b.unsettled))[:min(len(b.unsettled), 4*table.ShardSize)] {
			m := mutation{kind: mutateMeta, verb: remove, key: unsettledKey(ref)}
			if b.unsettled[ref] {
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
