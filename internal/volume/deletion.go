package volume

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/pool"
	"nfsquared/internal/sleep"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Deleted is how far the deletion of a tree is.
type Deleted struct {
	Names   uint64 `json:"names"`
	Waiting string `json:"-"` // why it stands still, if it does
}

// deletion removes one tree through the name space, so each step is atomic and the rest stays a tree.
type deletion struct {
	*Set
	ctx      context.Context
	progress func(Deleted)

	mu   sync.Mutex // guards done
	done Deleted
}

const (
	pageSize = 256
	// Removals that wait together share a journal write.
	parallelRemovals = 32
	retryDelay       = 200 * time.Millisecond
	// Only calls that were under way when the export went can refill a directory.
	maxSweeps = 8
)

func (d *deletion) note(names uint64, waiting string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.done = (Deleted{d.done.Names + names, waiting}); d.progress != nil {
		d.progress(d.done)
	}
}

// persist runs do until no partition is in its way.
func (d *deletion) persist(do func() error) error {
	for d.ctx.Err() == nil {
		err := do()
		if !errors.Is(err, pool.ErrDown) && !errors.Is(err, backend.ErrUnavailable) && !d.catalogs.Interrupted(err) {
			return err
		}
		d.note(0, err.Error())
		_ = sleep.For(d.ctx, retryDelay) // the loop sees its end
	}
	return d.ctx.Err()
}

// removeDirectory empties a directory and then has unlink remove it.
func (d *deletion) removeDirectory(dir, parent xref.Ref, unlink func() error) (err error) {
	for range maxSweeps {
		if err = d.empty(dir, parent); err == nil {
			err = d.persist(unlink)
		}
		if !errors.Is(err, syscall.ENOTEMPTY) && !errors.Is(err, catalog.ErrConflict) {
			return err
		}
	}
	return fmt.Errorf("directory %d does not become empty", dir)
}

func (d *deletion) empty(dir, parent xref.Ref) error {
	var page catalog.Listing
	for after := stored.FirstCookie - 1; !page.EOF; {
		err := d.persist(func() (err error) {
			page, err = d.fs.List(operator(d.ctx), dir, after, pageSize)
			return err
		})
		switch {
		case errors.Is(err, syscall.ESTALE):
			return nil // it is gone, or else its removal will say what is wrong
		case err != nil:
			return err
		case page.Dir.Parent != parent: // only damage does this, and it may lead into another volume
			return fmt.Errorf("directory %d has a second name in directory %d", dir, parent)
		case len(page.Entries) > 0:
			after = page.Entries[len(page.Entries)-1].Cookie
		}
		if err := d.removeEntries(dir, page.Entries); err != nil {
			return err
		}
	}
	return nil
}

func (d *deletion) removeEntries(dir xref.Ref, entries []stored.Entry) error {
	var leaves errgroup.Group
	leaves.SetLimit(parallelRemovals)
	for _, e := range entries {
		if e.Kind != xref.Directory {
			leaves.Go(func() error { return d.persist(func() error { return d.unlink(dir, e) }) })
		}
	}
	err := leaves.Wait()
	for _, e := range entries {
		if err == nil && e.Kind == xref.Directory {
			err = d.removeDirectory(e.Ref, dir, func() error { return d.unlink(dir, e) })
		}
	}
	return err
}

func (d *deletion) unlink(dir xref.Ref, e stored.Entry) error {
	_, err := d.fs.Remove(operator(d.ctx), dir, e.Name, e.Kind == xref.Directory)
	if err == nil {
		d.note(1, "")
	} else if !errors.Is(err, syscall.ENOENT) {
		return fmt.Errorf("%q in directory %d: %w", e.Name, dir, err)
	}
	return nil
}
