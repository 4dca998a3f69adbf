package content

import (
	"nfsquared/internal/catalog"
	"nfsquared/xref"
)

// Exclusively runs change, which sets a file's size or mtime, while nothing
// writes the file. Unless the file is about to be emptied it is settled first,
// so that recovery will not undo the change with what the backend says.
func (s *Store) Exclusively(op *catalog.Op, ref xref.Ref, emptying bool, change func() error) error {
	held, err := s.locks.Lock(op.Ctx, ref)
	if err != nil {
		return err
	}
	defer held.Unlock()
	r, c, err := s.file(op, ref)
	if err == nil && r.Writing != 0 && (!emptying || s.Uncertain(r)) {
		r, err = s.settle(op, c, r)
	}
	if err != nil {
		return err
	}
	err = change()
	if f := s.fillOf(ref); f != nil {
		if now, _, unknown := s.file(op, ref); unknown != nil || now.Size < r.Size || len(now.Layout) != len(r.Layout) {
			f.stop(ErrDisturbed) // its pieces may have what was cut off
		}
	}
	return err
}

// Resize sets the size in a record of one's own, within Exclusively.
func Resize(r *catalog.Record, size uint64) {
	switch made := r.Layout.Made(); {
	case size == r.Size:
	case size < uint64(len(r.Inline)) || size == 0 && (made || r.Lagging()):
		// A new backend file cannot hold old bytes, whatever reaches the old one late.
		r.Inline = r.Inline[:min(size, uint64(len(r.Inline)))]
		renew(r, r.Layout.Emptied())
	case made:
		r.Resizing, r.Keep = true, min(backendBytes(r), size)
		r.Used = min(r.Used, wholeBlocks(size))
	}
	r.Size = size
}
