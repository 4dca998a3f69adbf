package content

import (
	"errors"
	"io/fs"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/catalog"
	"nfsquared/xref"
)

// Data is the result of a read. Release its Owner when done with its Bytes.
type Data struct {
	Bytes []byte
	Owner *bufpool.Buffer
	File  *catalog.Record // as of the read
}

// Read returns n bytes from off, or fewer at the end of the file.
func (s *Store) Read(op *catalog.Op, r *catalog.Record, off uint64, n int) (Data, error) {
	r, err := s.Current(op, r)
	for err == nil {
		want := within(r.Size, off, n)
		stored := within(backendBytes(r), off, want)
		if stored == 0 {
			return padded(Data{Bytes: r.Inline[min(off, uint64(len(r.Inline))):], File: r}, want), nil
		}
		data, readErr := s.readPiece(op, r, off, stored)
		if data.File, _, err = s.file(op, r.Ref); err == nil && data.File.Layout[0].Same(r.Layout[0]) {
			if err = readErr; err == nil {
				// The file may have been cut meanwhile, or written past what was asked for.
				want = within(data.File.Size, off, n)
				if now := within(backendBytes(data.File), off, want); now <= stored {
					data.Bytes = data.Bytes[:min(now, len(data.Bytes))]
					return padded(data, want), nil
				}
			}
		}
		data.Owner.Release()
		r = data.File
	}
	return Data{}, err
}

// within returns how many of the n bytes from off lie below size.
func within(size, off uint64, n int) int { return int(min(size-min(off, size), uint64(n))) }

// backendBytes returns how much of the file comes from its backend file.
func backendBytes(r *catalog.Record) uint64 {
	switch {
	case !r.Layout[0].Made && r.Writing == 0:
		return 0
	case r.Resizing:
		return r.Keep
	}
	return r.Size
}

func (s *Store) readPiece(op *catalog.Op, r *catalog.Record, off uint64, n int) (data Data, err error) {
	piece := r.Layout[0]
	part, err := s.ready(op, piece)
	if err != nil {
		return data, err
	}
	data.Bytes, data.Owner, err = part.Client().Read(op.Ctx, piece.File(r.Ref), off, n)
	if errors.Is(err, fs.ErrNotExist) && !piece.Made {
		return Data{}, nil
	}
	return data, s.explain(err, r, piece)
}

// padded cuts data to n bytes, or fills it up with zeros.
func padded(data Data, n int) Data {
	if len(data.Bytes) >= n {
		data.Bytes = data.Bytes[:n]
		return data
	}
	whole := bufpool.Get(n)
	clear(whole.B[copy(whole.B, data.Bytes):])
	data.Owner.Release()
	return Data{whole.B, whole, data.File}
}

// Uncertain reports whether a record's size and times await recovery from a crash.
func (s *Store) Uncertain(r *catalog.Record) bool {
	if r.Kind != xref.File || r.Writing == 0 {
		return false
	}
	c, err := s.catalogs.Get(r.Ref.Home())
	return err != nil || r.Writing != c.Epoch()
}

// Current returns r, or what recovery makes of it if it is Uncertain.
func (s *Store) Current(op *catalog.Op, r *catalog.Record) (*catalog.Record, error) {
	if !s.Uncertain(r) {
		return r, nil
	}
	if op.NoWait {
		return nil, catalog.ErrWouldWait
	}
	return s.Settle(op, r.Ref)
}
