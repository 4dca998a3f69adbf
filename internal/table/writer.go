package table

import (
	"context"
	"fmt"

	"nfsquared/internal/stored"
)

// writer appends items to one part. A new part's file is made with the first bytes.
type writer struct {
	ctx   context.Context
	files stored.Files
	id    ID
	part  Part
	items stored.ItemWriter
	count uint64
}

const (
	writeSize = 1 << 20
	maxKey    = 16 << 10 // well within what the index takes
)

func (t *Tree) newWriter(ctx context.Context, id ID, part Part) *writer {
	return &writer{ctx: ctx, files: t.files, id: id, part: part}
}

func (w *writer) add(item stored.Item) error {
	if len(item.Key) == 0 || len(item.Key) > maxKey || len(item.Value) > stored.MaxValue {
		return fmt.Errorf("a table cannot hold a key of %d bytes with a value of %d", len(item.Key), len(item.Value))
	}
	if w.count++; w.count == 1 && w.part.Length == 0 {
		w.items.Out = stored.AppendTableHeader(nil, w.id)
	}
	if w.items.Add(item); len(w.items.Out) < writeSize {
		return nil
	}
	return w.flush()
}

// writeAll adds the last items and returns the part, which is durable.
func (w *writer) writeAll(items []stored.Item) (Part, error) {
	err := eachItem(items, w.add)
	if err == nil {
		err = w.flush()
	}
	return w.part, err
}

func (w *writer) flush() error {
	w.items.Flush()
	out, name := w.items.Out, FileName(w.id, w.part.Generation)
	if len(out) == 0 {
		return nil
	}
	if w.part.Length == 0 {
		if err := w.files.Create(w.ctx, name); err != nil {
			return err
		}
	}
	if err := w.files.Write(w.ctx, name, w.part.Length, out); err != nil {
		return err
	}
	w.part.Length += uint64(len(out))
	w.part.Sum = stored.Sum(w.part.Sum, out)
	w.items.Out = out[:0]
	return nil
}
