// Package journal is a catalog's write-ahead log: one file per epoch on the
// partition, used as a ring.
//
// Appends gather in a batch while the one before is being written, and one
// stable WRITE commits them all. Only space that is already written with zeros
// is handed out, so a commit is an overwrite: it is fast, and works on a full disk.
package journal

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"

	"nfsquared/internal/stored"
)

// A batch is a frame, salted so that no payload can pose as one:
//
//	+--------------+--------------+-------------+---------------------+
//	| frame header | sequence (8) | appends ... | zeros to a sector's |
//	+--------------+--------------+-------------+---------------------+
//
// The next batch starts on the next sector, or else at the start of the file.
// Since one batch is written at a time, a missing batch that has a successor
// is damage, and one that has none is a torn tail.
const (
	sector      = 512
	batchHeader = stored.FrameHeader + 8
	maxBatch    = 512 << 10

	// MaxSize bounds a journal file.
	MaxSize = 64 << 20
)

// Seq numbers the batches of a journal from 1.
type Seq uint64

// Span is the part of a journal that a checkpoint has not yet absorbed.
type Span struct {
	Epoch  stored.Epoch
	Salt   uint32
	Offset uint64 // where First lies, unless the ring wrapped before it
	First  Seq
	End    Seq // the first batch that does not count; 0 while the journal is in use
}

// FileName returns the journal file of an epoch.
func FileName(epoch stored.Epoch) string { return fmt.Sprintf("journal.%d", epoch) }

func roundUp(n uint64) uint64 { return (n + sector - 1) / sector * sector }

// Replay calls apply with each batch of a span and returns the span, closed
// after the last of them. Batches that arrive later will not count.
//
// With salvage set, a damaged journal is replayed but for the batches that are lost.
func Replay(ctx context.Context, files stored.Files, span Span, salvage bool, apply func([]byte) error) (Span, error) {
	name := FileName(span.Epoch)
	file, err := stored.ReadFile(ctx, files, name, MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		span.End, err = span.First, stored.Damaged("the file is missing")
	} else if err == nil {
		rest := span
		for span.End, err = replay(file, rest, apply); salvage && errors.Is(err, stored.ErrDamaged); span.End, err = replay(file, rest, apply) {
			if rest.First, rest.Offset = successor(file, rest, span.End); rest.First == 0 {
				break
			}
		}
	}
	if err != nil && (!salvage || !errors.Is(err, stored.ErrDamaged)) {
		return span, fmt.Errorf("%s: %w", files.Describe(name), err)
	}
	return span, nil
}

func replay(file []byte, span Span, apply func([]byte) error) (end Seq, err error) {
	off, seq := span.Offset, span.First
	for ; seq != span.End; seq++ {
		found, body := batchAt(file, off, span.Salt)
		if found != seq {
			off = 0
			found, body = batchAt(file, off, span.Salt)
		}
		if found != seq {
			return seq, checkTail(file, span, seq)
		}
		if err := apply(body); err != nil {
			return seq, err
		}
		off += roundUp(uint64(batchHeader + len(body)))
	}
	return seq, nil
}

// successor finds the first batch of a span after one that is missing, or sequence 0.
func successor(file []byte, span Span, missing Seq) (next Seq, at uint64) {
	for off := uint64(0); off < uint64(len(file)); off += sector {
		if seq, _ := batchAt(file, off, span.Salt); seq > missing && (span.End == 0 || seq < span.End) && (next == 0 || seq < next) {
			next, at = seq, off
		}
	}
	return next, at
}

// checkTail decides whether the journal may end before the batch missing.
func checkTail(file []byte, span Span, missing Seq) error {
	lost := span.End != 0 || uint64(len(file)) < max(initialSize, span.Offset)
	for off := uint64(0); !lost && off < uint64(len(file)); off += sector {
		found, _ := batchAt(file, off, span.Salt)
		lost = found > missing
	}
	if lost {
		return stored.Damaged("batch %d is missing", missing)
	}
	return nil
}

// batchAt returns the batch at off, or sequence 0.
func batchAt(file []byte, off uint64, salt uint32) (Seq, []byte) {
	if off >= uint64(len(file)) {
		return 0, nil
	}
	payload, ok := stored.OpenFrame(file[off:min(off+maxBatch, uint64(len(file)))], salt)
	if !ok || len(payload) < 8 {
		return 0, nil
	}
	return Seq(binary.BigEndian.Uint64(payload)), payload[8:]
}

// seal completes a batch whose first batchHeader bytes are spare.
func seal(batch []byte, seq Seq, salt uint32) []byte {
	binary.BigEndian.PutUint64(batch[stored.FrameHeader:], uint64(seq))
	stored.SealFrame(batch, salt)
	return append(batch, make([]byte, roundUp(uint64(len(batch)))-uint64(len(batch)))...)
}
