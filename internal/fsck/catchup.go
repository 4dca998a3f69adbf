package fsck

import (
	"errors"
	"io/fs"
	"slices"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
)

// This file brings records and backend files in line where only one of the two was restored from a backup.

// catchUp returns the record as it is afterwards, or nil if it is gone.
func (rd *Reader) catchUp(r *catalog.Record) (*catalog.Record, error) {
	switch {
	case r.Unsettled():
		return r, nil
	case r.Layout.Made():
		successor, err := rd.successor(r)
		if successor == nil || err != nil {
			return r, err
		}
		return rd.rewrite(r, func(r *catalog.Record) { follow(r, *successor) })
	case len(r.Layout) > 1:
		// Its backend files may have been made since, and would show through in its holes. With only one, the check takes that up.
		return rd.rewrite(r, func(r *catalog.Record) {
			for i := range r.Layout {
				r.NextSerial++
				r.Layout[i].Serial = r.NextSerial
			}
		})
	}
	return r, nil
}

// successor returns the backend file that has taken the place of all a file's own, as after a move or a rewrite, or nil.
// Those were removed only once it was complete.
func (rd *Reader) successor(r *catalog.Record) (*Stray, error) {
	var newest uint32
	for _, p := range r.Layout {
		if newest = max(newest, p.Serial); !p.Whole() {
			return nil, nil
		}
		if _, left := rd.engine.Pool.Partition(p.Partition); left != nil || !p.Live() {
			continue
		}
		if _, err := rd.Stat(r.Ref, p); !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	s, err := rd.Remains(r.Ref)
	if errors.As(err, new(ScatteredError)) || err == nil && (s == nil || s.Piece.Serial <= newest) {
		return nil, nil // the check reports it
	}
	return s, err
}

// follow has a record of one's own use a successor. Its other copies are then made anew.
func follow(r *catalog.Record, s Stray) {
	s.Piece.Made, s.Piece.Bytes = true, s.Attr.Used
	next := layout.Layout{s.Piece}
	for _, p := range r.Layout {
		if len(next) < len(r.Layout) && p.Partition != s.Piece.Partition {
			p.State = layout.Stale
			next = append(next, p)
		}
	}
	if r.Size != s.Attr.Size {
		r.Mtime = catalog.Time(s.Attr.Mtime.Time().UnixNano())
	}
	r.Layout, r.Size, r.Used, r.NextSerial = next, s.Attr.Size, s.Attr.Used, max(r.NextSerial, s.Piece.Serial)
}

// rewrite changes a record unless its bytes have changed since it was seen. It leaves the ctime, which tells what a restore has cost.
func (rd *Reader) rewrite(seen *catalog.Record, change func(*catalog.Record)) (now *catalog.Record, err error) {
	err = rd.ask(seen.Ref.Home(), func(op *catalog.Op, c *catalog.Catalog) error {
		return c.Update(op, func(tx *catalog.Txn) error {
			old, err := tx.Record(seen.Ref)
			if now = old; old == nil || !sameBytes(old, seen) {
				return err
			}
			now = old.CloneLayout()
			change(now)
			tx.Put(old, now)
			return nil
		})
	})
	return now, err
}

// cutAgain repeats the truncates that a backup lacks. Where the record is newer than its backend file,
// the check would otherwise go by the file's length, and bring back bytes that were cut off.
func (rd *Reader) cutAgain(restores []pool.Restore) error {
	restored := func(p layout.Piece) bool {
		return slices.ContainsFunc(restores, func(r pool.Restore) bool { return r.Partition == p.Partition })
	}
	for _, c := range rd.engine.Catalogs.All() {
		if rd.engine.Pool.Host(c.ID).Unchecked() {
			continue
		}
		err := rd.EachRecord(c.ID, func(r *catalog.Record) error {
			tooLong := r.Layout.Has(func(p layout.Piece) bool {
				if !restored(p) || !p.Live() || !p.Made || r.Unsettled() {
					return false
				}
				attr, err := rd.Stat(r.Ref, p) // the check reports a failure
				return err == nil && attr.Size > r.Size
			})
			if !tooLong {
				return nil
			}
			_, err := rd.rewrite(r, func(r *catalog.Record) { r.Resizing, r.Keep = true, r.Size })
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
