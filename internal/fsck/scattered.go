package fsck

import (
	"bytes"
	"context"
	"strings"

	"nfsquared/internal/backend"
)

// This file tells a whole copy from a column, a range or a stale copy, once the record that said so is lost.

// ScatteredError lists backend files of one object, of which none has all that the others have.
type ScatteredError []string

func (e ScatteredError) Error() string {
	return "its bytes are spread over " + strings.Join(e, ", ") + ", and only the record said how"
}

// hasAllOf reports whether a stray is as long as the others, and has every byte of theirs that is not zero.
func (rd *Reader) hasAllOf(s Stray, all []Stray) (bool, error) {
	const chunk = 1 << 20
	for _, other := range all {
		if other.Attr.Size > s.Attr.Size {
			return false, nil
		}
		for off := uint64(0); off < other.Attr.Size && !other.Piece.Same(s.Piece); off += chunk {
			theirs, err := rd.read(other, off, chunk)
			if err != nil {
				return false, err
			}
			if ours, err := rd.read(s, off, chunk); err != nil || !covers(ours, theirs) {
				return false, err
			}
		}
	}
	return true, nil
}

func covers(ours, theirs []byte) bool {
	for i, b := range theirs {
		if b != 0 && (i >= len(ours) || ours[i] != b) {
			return false
		}
	}
	return true
}

func (rd *Reader) read(s Stray, off uint64, n int) (data []byte, err error) {
	err = rd.onStore(s.Piece.Partition, func(ctx context.Context, store backend.Store) error {
		got, owner, err := store.Read(ctx, s.Piece.File(s.Of), off, n)
		data = bytes.Clone(got)
		owner.Release()
		return err
	})
	return data, err
}
