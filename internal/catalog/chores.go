package catalog

import (
	"encoding/binary"
	"maps"

	"nfsquared/internal/layout"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// The meta table lists the work that a catalog's files have left for later, so
// that finding it after a crash takes no walk. Its keys:
//
//	'u' | reference (8)                            an unsettled file
//	'a' | reference (8)                            an allocation
//	'w' | reference (8)                            a file with a piece that waits for repair
//	'g' | partition (2) | epoch (4) | number (8)   garbage; the value is reference (8) | path
const garbagePrefix = 'g'

// wholePool stands for the partition in usage that belongs to none.
const wholePool stored.PartitionID = 0

// Chore names a list of files that need something done.
type Chore byte

// The chores.
const (
	Unsettled Chore = 'u'
	Wanting   Chore = 'w'
	Allocated Chore = 'a' // the allocations, for whoever shows or checks them
)

var chores = [...]Chore{Unsettled, Wanting, Allocated}

func (chore Chore) lists(r *Record) bool {
	switch chore {
	case Wanting:
		return r.Wanting()
	case Allocated:
		return r != nil && r.IsAllocation()
	}
	return r.Unsettled()
}

func (chore Chore) key(ref xref.Ref) string {
	return string(binary.BigEndian.AppendUint64([]byte{byte(chore)}, uint64(ref)))
}

func garbageKeyPrefix(partition stored.PartitionID) []byte {
	return binary.BigEndian.AppendUint16([]byte{garbagePrefix}, uint16(partition))
}

func (tx *Txn) account(ref xref.Ref, old, r *Record) {
	for _, chore := range chores {
		if was, is := chore.lists(old), chore.lists(r); is && !was {
			tx.mutations = append(tx.mutations, mutation{kind: mutateMeta, verb: insert, key: chore.key(ref)})
		} else if was && !is {
			tx.mutations = append(tx.mutations, mutation{kind: mutateMeta, verb: remove, key: chore.key(ref)})
		}
	}
	tx.charge(wholePool, Usage{Reserved: r.reservation() - old.reservation()})
	var before, after layout.Layout
	if old != nil {
		before = old.Layout
	}
	if r != nil {
		after = r.Layout
	}
	for i, p := range before {
		if j := after.Index(p); j >= 0 {
			tx.charge(p.Partition, r.charge(j).minus(old.charge(i)))
			continue
		}
		tx.charge(p.Partition, Usage{}.minus(old.charge(i)))
		if p.Made || !p.IsCurrent() || old.Lagging() {
			tx.discard(ref, p)
		}
	}
	for i, p := range after {
		if before.Index(p) < 0 {
			tx.charge(p.Partition, r.charge(i))
		}
	}
}

// charge returns what a piece adds to its partition's usage.
func (r *Record) charge(piece int) Usage {
	u := Usage{Pieces: 1, Bytes: int64(r.Layout[piece].Bytes)}
	if piece == 0 { // in whole blocks, so that it bounds the number of waiting files too
		u.Inline = int64(len(r.Inline)+4095) &^ 4095
	}
	if r.Holding.In != 0 { // this much of the promise has been kept
		u.Reserved = -int64(r.kept(r.Layout[piece]))
	}
	if r.Layout[piece].NeedsRepair() {
		u.Wanting = 1
	}
	return u
}

func (tx *Txn) charge(partition stored.PartitionID, delta Usage) {
	if delta == (Usage{}) {
		return
	}
	if n := len(tx.mutations); n > 0 && tx.mutations[n-1].kind == mutateUsage && tx.mutations[n-1].partition == partition {
		tx.mutations[n-1].usage = tx.mutations[n-1].usage.plus(delta)
		return
	}
	tx.mutations = append(tx.mutations, mutation{kind: mutateUsage, partition: partition, usage: delta})
}

func (tx *Txn) discard(ref xref.Ref, p layout.Piece) {
	tx.c.lastGarbage++
	key := binary.BigEndian.AppendUint32(garbageKeyPrefix(p.Partition), uint32(tx.c.epoch))
	key = binary.BigEndian.AppendUint64(key, tx.c.lastGarbage)
	value := append(binary.BigEndian.AppendUint64(nil, uint64(ref)), p.File(ref)...)
	tx.charge(p.Partition, Usage{Garbage: 1})
	tx.mutations = append(tx.mutations, mutation{kind: mutateMeta, verb: insert, key: string(key), value: value})
}

// Garbage is a backend file that no object uses any more.
type Garbage struct {
	Key  GarbageKey
	Of   xref.Ref
	File string
}

// GarbageKey orders a partition's garbage by age. The zero key is before all.
type GarbageKey string

// Garbage returns up to limit of a partition's garbage files, from just after a key.
// Settle the operation before removing them.
func (c *Catalog) Garbage(op *Op, partition stored.PartitionID, after GarbageKey, limit int) ([]Garbage, error) {
	items, err := c.metaPage(op, garbageKeyPrefix(partition), string(after), limit)
	garbage := make([]Garbage, len(items))
	for i, item := range items {
		if len(item.Value) <= 8 {
			return nil, stored.Damaged("malformed garbage entry")
		}
		garbage[i] = Garbage{GarbageKey(item.Key), xref.Ref(binary.BigEndian.Uint64(item.Value)), string(item.Value[8:])}
	}
	return garbage, err
}

// Collected forgets garbage that is gone for good. Each must be forgotten only once.
func (tx *Txn) Collected(partition stored.PartitionID, garbage []Garbage) {
	for _, g := range garbage {
		tx.mutations = append(tx.mutations, mutation{kind: mutateMeta, verb: remove, key: string(g.Key)})
	}
	tx.charge(partition, Usage{Garbage: -int64(len(garbage))})
}

// Due returns up to limit of the files that need a chore, from just after a reference.
func (c *Catalog) Due(op *Op, chore Chore, after xref.Ref, limit int) ([]xref.Ref, error) {
	items, err := c.metaPage(op, []byte{byte(chore)}, chore.key(after), limit)
	refs := make([]xref.Ref, len(items))
	for i, item := range items {
		if len(item.Key) != 9 {
			return nil, stored.Damaged("malformed key %q", item.Key)
		}
		refs[i] = xref.Ref(binary.BigEndian.Uint64(item.Key[1:]))
	}
	return refs, err
}

// Stats describes a catalog.
type Stats struct {
	Open         bool                         `cbor:"open"`
	Trouble      error                        `cbor:"-"` // why it does not open, or cannot write a checkpoint
	Objects      int64                        `cbor:"objects"`
	Usage        map[stored.PartitionID]Usage `cbor:"usage"`
	JournalBytes uint64                       `cbor:"journal_bytes"`
	InDoubt      int                          `cbor:"in_doubt"` // changes that wait for another catalog's word
	Obstacle     string                       `cbor:"obstacle"` // why it does not get a mirror that it needs
}

// Stats never waits.
func (c *Catalog) Stats() Stats {
	if c.far {
		return c.lastReport().Stats
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	s := Stats{
		Open: c.phase == readable || c.phase == writable, Trouble: c.trouble,
		Objects: c.objects, Usage: maps.Clone(c.usage), InDoubt: len(c.intents),
	}
	if obstacle := c.host.Obstacle(); obstacle != nil {
		s.Obstacle = obstacle.Error()
	}
	if c.phase == writable {
		s.JournalBytes, _ = c.journal.Usage()
	}
	return s
}
