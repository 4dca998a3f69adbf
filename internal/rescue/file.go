package rescue

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
)

const (
	readSize = 1 << 20
	holeSize = 4 << 10
)

// saveFile writes a regular file, and returns the name that it got, if any.
func (r *rescue) saveFile(into *folder, record *catalog.Record, at *place) (name string) {
	record, err := r.current(record)
	if !r.check(at, err) {
		return ""
	}
	extent, bad, flaw := r.measure(record)
	isBad := func(p layout.Piece) bool { return bad.Index(p) >= 0 }
	if _, spared := record.Layout.Demoted(isBad, layout.Stale); spared {
		flaw = nil
	}
	// A link to a partition that is down is worth having, for when it is back, unless the file can be had now.
	whole := record.Layout.Only(func(p layout.Piece) bool { return p.Whole() && p.IsCurrent() && p.Made && (flaw != nil || !isBad(p)) })
	if r.opts.Links && len(whole) > 0 && !record.Unsettled() && record.Size == extent {
		piece := whole[0]
		target := r.mountOf(piece.Partition) + "/" + piece.File(record.Ref)
		if name, err = r.create(record.Ref, at, func(name string) error { return into.symlink(name, target) }); r.check(at, err) {
			r.count(&r.report.Links, 1)
			r.check(at, flaw)
			r.check(at, into.setOwnerAndTimes(name, record))
		}
		return name
	}
	var file *os.File
	name, err = r.create(record.Ref, at, func(name string) (err error) {
		file, err = into.createFile(name)
		return err
	})
	if !r.check(at, err) {
		return ""
	}
	done, err := r.copyBytes(file, record, extent)
	if err == nil {
		err = outputFailed("set its size", file.Truncate(int64(record.Size)))
	}
	switch err = errors.Join(err, outputFailed("write it", file.Close())); {
	case err != nil && done == 0: // an empty file would pass for the real one
		r.check(at, errors.Join(err, into.remove(name)))
		return ""
	case err != nil:
		r.check(at, fmt.Errorf("only the first %d of its %d bytes were saved: %w", done, record.Size, err))
	default:
		r.check(at, flaw)
		r.count(&r.report.Bytes, record.Size-done)
	}
	r.count(&r.report.Files, 1)
	r.check(at, into.setAttributes(name, record))
	return name
}

// current asks the backend for the size of a file that was being written at a crash.
func (r *rescue) current(record *catalog.Record) (now *catalog.Record, err error) {
	if !r.engine.Content.Uncertain(record) {
		return record, nil
	}
	err = r.withPieces(record, func(op *catalog.Op) error {
		now, err = r.engine.Content.Current(op, record)
		return err
	})
	return now, err
}

// withPieces runs do until the partitions that it may need are given up.
func (r *rescue) withPieces(record *catalog.Record, do func(*catalog.Op) error) error {
	var partitions []pool.ID
	for _, piece := range record.Layout {
		if piece.Live() && (piece.Made || record.Writing != 0) {
			partitions = append(partitions, piece.Partition)
		}
	}
	if len(partitions) == 0 {
		return do(&catalog.Op{Ctx: r.ctx})
	}
	return r.reader.On(partitions, do)
}

// measure returns the offset from which a file can only be zeros, and what is wrong with its backend files.
func (r *rescue) measure(record *catalog.Record) (extent uint64, bad layout.Layout, flaw error) {
	extent = uint64(len(record.Inline))
	for _, piece := range record.Layout {
		if !piece.Live() || !piece.Made && record.Writing == 0 {
			continue
		}
		attr, err := r.reader.Stat(record.Ref, piece)
		switch where := r.reader.Where(record.Ref, piece); {
		case errors.Is(err, fs.ErrNotExist) && !piece.Made:
		case err != nil:
			attr.Size, flaw, bad = record.Size, fmt.Errorf("its backend file %s: %w", where, err), append(bad, piece)
		case !record.Unsettled() && !piece.Fits(record.Size, attr.Size):
			flaw, bad = fmt.Errorf("it has %d bytes, but its backend file %s has %d", record.Size, where, attr.Size), append(bad, piece)
		}
		extent = max(extent, attr.Size)
	}
	return extent, bad, flaw
}

// copyBytes writes all but the blocks of zeros, and returns how far it got.
func (r *rescue) copyBytes(file *os.File, record *catalog.Record, extent uint64) (off uint64, err error) {
	for end := min(extent, record.Size); off < end; {
		n := min(end-off, readSize)
		err := r.withPieces(record, func(op *catalog.Op) error {
			data, err := r.engine.Content.Read(op, record, off, int(n), "")
			if err != nil {
				return err
			}
			defer data.Owner.Release()
			return outputFailed("write it", writeSparsely(file, data.Bytes, int64(off)))
		})
		if err != nil {
			return off, err
		}
		off += n
		r.count(&r.report.Bytes, n)
	}
	return off, nil
}

var hole [holeSize]byte

func writeSparsely(file *os.File, data []byte, off int64) error {
	for len(data) > 0 {
		run := 0
		for run < len(data) && !bytes.HasPrefix(hole[:], data[run:min(run+holeSize, len(data))]) {
			run = min(run+holeSize, len(data))
		}
		if _, err := file.WriteAt(data[:run], off); err != nil {
			return err
		}
		run = min(run+holeSize, len(data))
		data, off = data[run:], off+int64(run)
	}
	return nil
}
