package content

import (
	"bytes"
	"context"
	"slices"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/xref"
)

// Verdict is what comparing a file's copies showed.
type Verdict struct {
	// Bad pieces are missing, short, unreadable or outvoted.
	Bad layout.Layout `cbor:"bad"`
	// Disputed pieces differ At an offset, with no majority.
	Disputed layout.Layout `cbor:"disputed"`
	At       uint64        `cbor:"at"`
}

func (v *Verdict) blame(pieces ...layout.Piece) {
	for _, p := range pieces {
		if v.Bad.Index(p) < 0 {
			v.Bad = append(v.Bad, p)
		}
	}
}

// Compare reads every current copy of a file, while clients use it.
func (s *Store) Compare(ctx context.Context, ref xref.Ref, pace Pace) (v Verdict, err error) {
	if s.catalogs.IsFar(ref) {
		return s.compareFar(ctx, ref, pace)
	}
	r, err := s.Settle(&catalog.Op{Ctx: ctx}, ref)
	for off := uint64(0); err == nil && off < r.Size && v.Disputed == nil; off += chunk {
		if err = pace(ctx, int(min(chunk, r.Size-off))); err == nil {
			err = s.compareChunk(ctx, ref, layout.Range{From: off, To: off + chunk}, &v)
		}
	}
	return v, err
}

func (s *Store) compareChunk(ctx context.Context, ref xref.Ref, where layout.Range, v *Verdict) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	held, err := s.locks.RLock(ctx, ref)
	if err != nil {
		return err
	}
	defer held.Unlock()
	unlock, err := s.spans.lock(ctx, ref, where)
	if err != nil {
		return err
	}
	defer unlock()
	r, _, err := s.file(&catalog.Op{Ctx: ctx}, ref)
	if err != nil || len(s.suspects(r)) > 0 { // settling will make such copies equal
		return err
	}
	pieces := r.Layout.Only(layout.Piece.IsCurrent) // one that is bad in one place still has a vote in others
	where.To = max(where.From, min(where.To, backendBytes(r)))
	for _, run := range runsOf(pieces, where) {
		if err := s.compareRun(ctx, r, pieces.Only(func(p layout.Piece) bool { return p.Touches(run) }), run, v); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) compareRun(ctx context.Context, r *catalog.Record, holders layout.Layout, run layout.Range, v *Verdict) error {
	type version struct {
		bytes  []byte
		pieces layout.Layout
	}
	var versions []version
	for _, p := range holders {
		data, err := s.readPiece(ctx, r, p, run)
		if isDamage(err) {
			v.blame(p)
			continue
		} else if err != nil {
			return err
		}
		data = padded(data, int(run.To-run.From))
		defer data.Owner.Release()
		if i := slices.IndexFunc(versions, func(other version) bool { return bytes.Equal(other.bytes, data.Bytes) }); i >= 0 {
			versions[i].pieces = append(versions[i].pieces, p)
		} else {
			versions = append(versions, version{data.Bytes, layout.Layout{p}})
		}
	}
	if len(versions) < 2 {
		return nil
	}
	slices.SortStableFunc(versions, func(a, b version) int { return len(b.pieces) - len(a.pieces) })
	if len(versions[0].pieces) > len(versions[1].pieces) {
		for _, outvoted := range versions[1:] {
			v.blame(outvoted.pieces...)
		}
		return nil
	}
	for v.At = run.From; versions[0].bytes[v.At-run.From] == versions[1].bytes[v.At-run.From]; {
		v.At++
	}
	v.Disputed = layout.Layout{versions[0].pieces[0], versions[1].pieces[0]}
	return nil
}

// GiveUp marks pieces as stale, durably. It fails with ErrLastCopy if no others hold their bytes.
func (s *Store) GiveUp(op *catalog.Op, ref xref.Ref, bad func(layout.Piece) bool) error {
	if s.catalogs.IsFar(ref) {
		return s.giveUpFar(op, ref, bad)
	}
	c, err := s.catalogs.Get(ref.Home())
	if err != nil {
		return err
	}
	s.stopFill(ref, ErrDisturbed)
	return durably(op, c, edit(ref, new(catalog.Effect), func(_ *catalog.Txn, r *catalog.Record) error {
		complete := false
		if r.Layout, complete = r.Layout.Demoted(bad, layout.Stale); !complete {
			return ErrLastCopy
		}
		return nil
	}))
}
