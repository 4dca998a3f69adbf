package catalog

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"nfsquared/internal/journal"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// head is where reading a catalog starts: its last checkpoint, and the
// journals to replay on top. Each epoch writes its own, as twins, and the highest counts.
type head struct {
	catalog xref.CatalogID
	gen     table.Generation
	meta    table.Location
	spans   []journal.Span
	lastSeq uint64
	objects int64
	untidy  []table.Shard // where the checkpoint made files obsolete
	state   []byte        // mutations
}

func headName(epoch stored.Epoch) string { return fmt.Sprintf("head.%d", epoch) }

// Format writes a new catalog. That of the root has the root directory, and the others nothing.
func Format(ctx context.Context, id xref.CatalogID, files stored.Files) error {
	var state stored.Fields
	if id == Root.Home() {
		root := NewRecord(Root, xref.Directory, 0o1777)
		root.Parent, root.Name = Root, RootName
		(&mutation{kind: mutateRecord, verb: insert, ref: Root, record: root}).encode(&state)
	}
	return head{catalog: id, gen: table.Generation{Epoch: 1}, state: state}.write(ctx, files)
}

func (h head) write(ctx context.Context, files stored.Files) error {
	var f stored.Fields
	f.Uint(1, stored.FileVersion)
	f.Uint(2, uint64(h.catalog))
	f.Uint(3, uint64(h.gen.Epoch))
	f.Uint(4, h.gen.Checkpoint)
	f.Bytes(5, h.meta.Encode())
	for _, span := range h.spans {
		start := f.Begin(6)
		f.Uint(1, uint64(span.Epoch))
		f.Uint(2, uint64(span.Salt))
		f.Uint(3, span.Offset)
		f.Uint(4, uint64(span.First))
		f.Uint(5, uint64(span.End))
		f.End(start)
	}
	f.Uint(7, h.lastSeq)
	f.Int(8, h.objects)
	for _, shard := range h.untidy {
		f.Uint(9, uint64(shard)+1)
	}
	f.Bytes(10, h.state)
	return stored.WriteTwins(ctx, files, headName(h.gen.Epoch), f)
}

func decodeHead(b []byte) (h head, err error) {
	s := stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			if version := s.Uint(); version != stored.FileVersion {
				s.Check(stored.Damaged("format %d, where this program reads %d", version, stored.FileVersion))
			}
		case 2:
			h.catalog = xref.CatalogID(s.UpTo(uint64(xref.MaxCatalog)))
		case 3:
			h.gen.Epoch = stored.Epoch(s.Uint32())
		case 4:
			h.gen.Checkpoint = s.Uint()
		case 5:
			h.meta, err = table.DecodeLocation(s.Bytes())
			s.Check(err)
		case 6:
			span, err := decodeSpan(s.Bytes())
			h.spans = append(h.spans, span)
			s.Check(err)
		case 7:
			h.lastSeq = s.Uint()
		case 8:
			h.objects = s.Int()
		case 9:
			h.untidy = append(h.untidy, table.Shard(s.Uint()-1))
		case 10:
			h.state = s.Bytes()
		default:
			s.Unknown()
		}
	}
	return h, s.Err()
}

func decodeSpan(b []byte) (span journal.Span, err error) {
	s := stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			span.Epoch = stored.Epoch(s.Uint32())
		case 2:
			span.Salt = s.Uint32()
		case 3:
			span.Offset = s.UpTo(journal.MaxSize)
		case 4:
			span.First = journal.Seq(s.Uint())
		case 5:
			span.End = journal.Seq(s.Uint())
		default:
			s.Unknown()
		}
	}
	if span.First == 0 {
		s.Check(stored.Damaged("a journal span has no start"))
	}
	return span, s.Err()
}

// epochOf returns the epoch of a head or journal file.
func epochOf(name string) (epoch stored.Epoch, isHead bool) {
	if _, err := fmt.Sscanf(name, "head.%d.", &epoch); err == nil {
		return epoch, true
	}
	_, _ = fmt.Sscanf(name, "journal.%d", &epoch) // any other file has epoch 0
	return epoch, false
}

// readHead returns the head that counts, and the highest epoch that any file has.
func readHead(ctx context.Context, id xref.CatalogID, files stored.Files) (h head, highest stored.Epoch, err error) {
	names, err := files.Names(ctx, "")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return h, 0, err
	}
	var heads []stored.Epoch
	for _, name := range names {
		epoch, isHead := epochOf(name)
		if highest = max(highest, epoch); isHead && !slices.Contains(heads, epoch) {
			heads = append(heads, epoch)
		}
	}
	slices.Sort(heads)
	for _, epoch := range slices.Backward(heads) {
		payload, err := stored.ReadTwins(ctx, files, headName(epoch))
		if errors.Is(err, fs.ErrNotExist) {
			continue // that epoch never began
		}
		if err == nil {
			h, err = decodeHead(payload)
		}
		if err == nil && (h.catalog != id || h.gen.Epoch != epoch) {
			err = stored.Damaged("%s belongs elsewhere", files.Describe(headName(epoch)))
		}
		return h, highest, err
	}
	return h, 0, stored.Damaged("%s has no head file", files.Describe(""))
}

// encodeState returns the mutations that rebuild what no table holds.
func (c *Catalog) encodeState() []byte {
	var f stored.Fields
	for partition, usage := range c.usage {
		(&mutation{kind: mutateUsage, partition: partition, usage: usage}).encode(&f)
	}
	c.requests.each(func(r request) { (&mutation{kind: mutateRequest, request: r.id, ref: r.made}).encode(&f) })
	for id, in := range c.intents {
		if id.Coordinator != c.ID {
			(&mutation{kind: mutateIntent, txn: id, steps: in.steps}).encode(&f)
		}
	}
	for id, parties := range c.decisions {
		(&mutation{kind: mutateDecision, txn: id, parties: parties}).encode(&f)
	}
	return f
}
