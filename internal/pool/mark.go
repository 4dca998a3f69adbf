package pool

import (
	"cmp"
	"context"
	"errors"
	"hash/crc32"
	"io/fs"
	"math"
	"slices"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/bufpool"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// A backup of a partition has its label and its owner file, so neither tells it from the real thing. The marks do.
// Soon after each change to a partition, the gateway gives it a higher position, durably, and then notes that position
// on the other partitions. One that lacks a position which another has noted has gone back in time.
//
// This file has how marks are stored. marker.go writes them, and wentback.go judges by them.

// position orders the states of one partition. It is the gateway's time in nanoseconds, or more if that is needed
// to make it grow. So a wrong clock can mislead a report, but never makes a sound partition look restored.
type position uint64

func (at position) time() time.Time { return time.Unix(0, int64(at)) }

// gap lies between the position that a gateway found and the first that it gave. If another partition has noted
// one within, the gateway was given a backup while that partition was away.
type gap struct{ after, before position }

// mark is one entry of a partition's mark file.
type mark struct {
	term     uint64 // counts the writers
	number   uint64 // counts the writer's marks
	at       position
	wentBack bool   // it was found to be behind, and has not been taken back into service
	config   uint64 // the version of the config when it was written
	gaps     []gap  // the latest, oldest first
	noted    []note // of this partition and its neighbours
	counters []catalogCounters
}

// note says that a member has durably had a position.
type note struct {
	member ID
	at     position
}

// lacks reports whether a partition that once had a position has lost it.
func (m *mark) lacks(had position) bool { return had > m.at || m.skips(had) }

// isBehind reports whether the mark is that of a partition which went back, given the positions that it once had.
func (m *mark) isBehind(had []position) bool { return m.wentBack || slices.ContainsFunc(had, m.lacks) }

func (m *mark) skips(had position) bool {
	return slices.ContainsFunc(m.gaps, func(g gap) bool { return g.after < had && had < g.before })
}

// noteOn returns the position that the mark has for a member, or 0. The mark may be nil.
func (m *mark) noteOn(member ID) position {
	if m != nil {
		if i := slices.IndexFunc(m.noted, func(n note) bool { return n.member == member }); i >= 0 {
			return m.noted[i].at
		}
	}
	return 0
}

// The file has slots of a fixed size, and the newest mark counts. A writer takes turns between two slots, so a torn
// write leaves the mark before it. The next writer uses another pair, so a late write harms nothing.
const (
	markFile     = ownerDir + "/marks"
	markSlotSize = 2048
	markPairs    = 4
	markFileSize = 2 * markPairs * markSlotSize

	maxGaps       = 16
	maxNeighbours = 24
)

func (m *mark) offset() uint64 { return (m.term%markPairs*2 + m.number%2) * markSlotSize }

// markSalt keeps the marks of an earlier member at the same export from counting.
func (p *Partition) markSalt() uint32 { return crc32.ChecksumIEEE([]byte(p.Member().Key)) }

// readMark returns the newest mark, which is the zero mark if there is none. It reports whether the file has all its slots.
func readMark(ctx context.Context, store backend.Store, salt uint32) (newest *mark, whole bool, err error) {
	buffer := bufpool.Get(markFileSize)
	defer buffer.Release()
	n, err := store.ReadAt(ctx, markFile, buffer.B, 0)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, false, err
	}
	newest = new(mark)
	for slot := range slices.Chunk(buffer.B[:n], markSlotSize) {
		m, err := decodeMark(slot, salt)
		if err == nil && cmp.Or(cmp.Compare(m.term, newest.term), cmp.Compare(m.number, newest.number)) > 0 {
			newest = m
		}
	}
	return newest, n == markFileSize, nil
}

// encode returns a frame that fits a slot. It leaves out the last counters if they do not fit.
func (m *mark) encode(salt uint32) []byte {
	f := make(stored.Fields, stored.FrameHeader, markSlotSize)
	pair := func(tag stored.Tag, first, second uint64) {
		start := f.Begin(tag)
		f.Uint(1, first)
		f.Uint(2, second)
		f.End(start)
	}
	f.Uint(1, m.term)
	f.Uint(2, m.number)
	f.Uint(3, uint64(m.at))
	f.Bool(4, m.wentBack)
	f.Uint(5, m.config)
	for _, g := range m.gaps {
		pair(6, uint64(g.after), uint64(g.before))
	}
	for _, n := range m.noted {
		pair(7, uint64(n.member), uint64(n.at))
	}
	for _, c := range m.counters {
		before := len(f)
		start := f.Begin(8)
		c.encode(&f)
		if f.End(start); len(f) > markSlotSize {
			f = f[:before]
			break
		}
	}
	stored.SealFrame(f, salt)
	return f
}

func decodeMark(slot []byte, salt uint32) (*mark, error) {
	payload, whole := stored.OpenFrame(slot, salt)
	if !whole {
		return nil, stored.ErrDamaged
	}
	m, s := new(mark), stored.Scan(payload)
	for s.Next() {
		switch s.Tag {
		case 1:
			m.term = s.Uint()
		case 2:
			m.number = s.Uint()
		case 3:
			m.at = position(s.Uint())
		case 4:
			m.wentBack = s.Bool()
		case 5:
			m.config = s.Uint()
		case 6:
			n := decodeNumbers(&s, math.MaxUint64, math.MaxUint64)
			m.gaps = append(m.gaps, gap{position(n[0]), position(n[1])})
		case 7:
			n := decodeNumbers(&s, math.MaxUint16, math.MaxUint64)
			m.noted = append(m.noted, note{ID(n[0]), position(n[1])})
		case 8:
			n := decodeNumbers(&s, uint64(xref.MaxCatalog), math.MaxUint32, math.MaxUint64, math.MaxUint32, math.MaxUint32, math.MaxUint64, math.MaxUint32)
			m.counters = append(m.counters, catalogCounters{
				xref.CatalogID(n[0]), Counters{stored.Epoch(n[1]), n[2], uint32(n[3])}, Counters{stored.Epoch(n[4]), n[5], uint32(n[6])},
			})
		}
		// Other fields are skipped. A mark that is not understood would pass for a partition that went back.
	}
	return m, s.Err()
}

func (c catalogCounters) encode(f *stored.Fields) {
	f.Uint(1, uint64(c.Catalog))
	for i, counters := range []Counters{c.Used, c.Floor} {
		first := stored.Tag(2 + 3*i)
		f.Uint(first, uint64(counters.Epoch))
		f.Uint(first+1, counters.Object)
		f.Uint(first+2, uint64(counters.Serial))
	}
}

// decodeNumbers reads a message whose fields are numbers, tagged from 1, each up to its limit.
func decodeNumbers(outer *stored.Scanner, limits ...uint64) []uint64 {
	numbers, s := make([]uint64, len(limits)), stored.Scan(outer.Bytes())
	for s.Next() {
		if i := int(s.Tag) - 1; i >= 0 && i < len(limits) {
			numbers[i] = s.UpTo(limits[i])
		}
	}
	outer.Check(s.Err())
	return numbers
}
