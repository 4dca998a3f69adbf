package catalog

import (
	"math"

	"nfsquared/internal/journal"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// mutation is one effect of a transaction. A journal batch is a list of them,
// each a field whose tag is its kind. Replaying one reads nothing.
//
// A head repeats, as mutations, all of a catalog's state that is in no table.
type mutation struct {
	kind mutationKind
	verb verb

	ref     xref.Ref // the object; the directory of an entry; what a request made
	record  *Record
	entry   stored.Entry
	key     string
	value   []byte
	request RequestID

	partition stored.PartitionID
	usage     Usage // to add

	txn     txnID
	steps   []Step
	parties []xref.CatalogID
}

type mutationKind stored.Tag

const (
	mutateRecord mutationKind = iota + 1
	mutateEntry
	mutateMeta
	mutateUsage
	mutateRequest
	mutateIntent
	mutateDecision
)

// Usage is what a catalog's objects take on one partition.
type Usage struct {
	Pieces   int64 `cbor:"pieces"`
	Bytes    int64 `cbor:"bytes"`
	Garbage  int64 `cbor:"garbage"`  // backend files that wait to be removed
	Inline   int64 `cbor:"inline"`   // bytes in records that wait to be written there
	Wanting  int64 `cbor:"wanting"`  // pieces that wait for repair
	Reserved int64 `cbor:"reserved"` // bytes promised to allocations
}

func (u Usage) plus(v Usage) Usage {
	return Usage{u.Pieces + v.Pieces, u.Bytes + v.Bytes, u.Garbage + v.Garbage, u.Inline + v.Inline, u.Wanting + v.Wanting, u.Reserved + v.Reserved}
}

func (u Usage) minus(v Usage) Usage {
	return u.plus(Usage{-v.Pieces, -v.Bytes, -v.Garbage, -v.Inline, -v.Wanting, -v.Reserved})
}

func (m *mutation) encode(f *stored.Fields) {
	outer := f.Begin(stored.Tag(m.kind))
	f.Uint(1, uint64(m.verb))
	f.Uint(2, uint64(m.ref))
	if m.record != nil {
		start := f.Begin(3)
		m.record.encode(f)
		f.End(start)
	}
	f.String(4, m.entry.Name)
	f.Uint(5, uint64(m.entry.Ref))
	f.Uint(6, uint64(m.entry.Cookie))
	f.Uint(7, uint64(m.entry.Kind))
	f.String(8, m.key)
	f.Bytes(9, m.value)
	f.Uint(10, uint64(m.request))
	f.Uint(11, uint64(m.partition))
	f.Int(12, m.usage.Pieces)
	f.Int(13, m.usage.Bytes)
	f.Int(14, m.usage.Garbage)
	f.Uint(15, uint64(m.txn.Coordinator))
	f.Uint(16, uint64(m.txn.Epoch))
	f.Uint(17, m.txn.Number)
	for _, step := range m.steps {
		start := f.Begin(18)
		step.encode(f)
		f.End(start)
	}
	for _, party := range m.parties {
		f.Uint(19, uint64(party))
	}
	f.Int(20, m.usage.Inline)
	f.Int(21, m.usage.Wanting)
	f.Int(22, m.usage.Reserved)
	f.End(outer)
}

func decodeMutations(b []byte, each func(*mutation)) error {
	s := stored.Scan(b)
	for s.Next() {
		m := mutation{kind: mutationKind(s.Tag)}
		if s.Check(m.decode(s.Bytes())); s.Err() == nil {
			each(&m)
		}
	}
	return s.Err()
}

func (m *mutation) decode(b []byte) (err error) {
	s := stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			m.verb = verb(s.UpTo(uint64(remove)))
		case 2:
			m.ref = xref.Ref(s.Uint())
		case 3:
			m.record, err = decodeRecord(s.Bytes())
			s.Check(err)
		case 4:
			m.entry.Name = s.Text()
		case 5:
			m.entry.Ref = xref.Ref(s.Uint())
		case 6:
			m.entry.Cookie = stored.Cookie(s.Uint())
		case 7:
			m.entry.Kind = xref.Kind(s.UpTo(math.MaxUint8))
		case 8:
			m.key = s.Text()
		case 9:
			m.value = []byte(s.Text())
		case 10:
			m.request = RequestID(s.Uint())
		case 11:
			m.partition = stored.PartitionID(s.UpTo(math.MaxUint16))
		case 12:
			m.usage.Pieces = s.Int()
		case 13:
			m.usage.Bytes = s.Int()
		case 14:
			m.usage.Garbage = s.Int()
		case 15:
			m.txn.Coordinator = xref.CatalogID(s.UpTo(uint64(xref.MaxCatalog)))
		case 16:
			m.txn.Epoch = stored.Epoch(s.Uint32())
		case 17:
			m.txn.Number = s.Uint()
		case 18:
			step, err := decodeStep(s.Bytes())
			m.steps = append(m.steps, step)
			s.Check(err)
		case 19:
			m.parties = append(m.parties, xref.CatalogID(s.UpTo(uint64(xref.MaxCatalog))))
		case 20:
			m.usage.Inline = s.Int()
		case 21:
			m.usage.Wanting = s.Int()
		case 22:
			m.usage.Reserved = s.Int()
		default:
			s.Unknown()
		}
	}
	if !m.valid() {
		s.Check(stored.Damaged("invalid change of kind %d", m.kind))
	}
	return s.Err()
}

func (m *mutation) valid() bool {
	switch m.kind {
	case mutateRecord:
		return m.ref.Valid() && (m.verb == remove) == (m.record == nil) && (m.record == nil || m.record.Ref == m.ref)
	case mutateEntry:
		item := m.entry.Item()
		_, err := stored.DecodeEntry(item.Key, item.Value)
		return m.ref.Valid() && err == nil
	case mutateMeta:
		return m.key != ""
	}
	return m.kind >= mutateUsage && m.kind <= mutateDecision
}

// apply changes the catalog in memory, both when a transaction commits and when it is replayed.
func (c *Catalog) apply(m *mutation, seq journal.Seq) {
	switch m.kind {
	case mutateRecord:
		c.active.records.apply(m.verb, m.ref, m.record, seq)
		if c.lastSeq = max(c.lastSeq, m.ref.Seq()); m.record != nil {
			c.lastSerial = max(c.lastSerial, m.record.NextSerial)
		}
		switch m.verb {
		case insert:
			c.objects++
		case remove:
			c.objects--
		}
	case mutateEntry:
		c.active.applyEntry(m.verb, m.ref, m.entry, seq)
	case mutateMeta:
		c.active.meta.apply(m.verb, m.key, m.value, seq)
	case mutateUsage:
		if c.usage[m.partition] = c.usage[m.partition].plus(m.usage); c.usage[m.partition] == (Usage{}) {
			delete(c.usage, m.partition)
		}
		c.set.charge(m.partition, m.usage)
	case mutateRequest:
		c.requests.add(m.request, m.ref)
	case mutateIntent:
		if m.verb == remove {
			c.release(m.txn)
		} else {
			c.hold(m.txn, m.steps)
		}
	case mutateDecision:
		if m.verb == remove {
			delete(c.decisions, m.txn)
		} else {
			c.decisions[m.txn] = m.parties
		}
	}
}
