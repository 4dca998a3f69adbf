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

// level is a directory that is being emptied.
type level struct {
	dir, parent xref.Ref
	unlink      func() error // removes it
	after       stored.Cookie
	subdirs     []stored.Entry // listed, and not removed yet
	atEnd       bool
	sweeps      int
}

// removeDirectory empties a directory and then has unlink remove it. It keeps
// its own stack, since a tree may be deeper than a goroutine's allows.
func (d *deletion) removeDirectory(dir, parent xref.Ref, unlink func() error) error {
	const start = stored.FirstCookie - 1
	for levels := []*level{{dir: dir, parent: parent, unlink: unlink, after: start}}; len(levels) > 0; {
		switch in := levels[len(levels)-1]; {
		case len(in.subdirs) > 0:
			e := in.subdirs[0]
			in.subdirs = in.subdirs[1:]
			levels = append(levels, &level{dir: e.Ref, parent: in.dir, unlink: func() error { return d.unlink(in.dir, e) }, after: start})
		case !in.atEnd:
			if err := d.emptyPage(in); err != nil {
				return err
			}
		default:
			switch err := d.persist(in.unlink); {
			case err == nil:
				levels = levels[:len(levels)-1]
			case !errors.Is(err, syscall.ENOTEMPTY) && !errors.Is(err, catalog.ErrConflict):
				return err
			case in.sweeps+1 == maxSweeps:
				return fmt.Errorf("directory %d does not become empty", in.dir)
			default:
				in.after, in.atEnd, in.sweeps = start, false, in.sweeps+1
			}
		}
	}
	return nil
}

// emptyPage lists a directory's next entries. It removes all but the directories, which it leaves in subdirs.
func (d *deletion) emptyPage(in *level) error {
	var page catalog.Listing
	err := d.persist(func() (err error) {
		page, err = d.fs.List(operator(d.ctx), in.dir, in.after, pageSize)
		return err
	})
	switch {
	case errors.Is(err, syscall.ESTALE):
		in.atEnd = true // it is gone, or else its removal will say what is wrong
		return nil
	case err != nil:
		return err
	case page.Dir.Parent != in.parent: // only damage does this, and it may lead into another volume
		return fmt.Errorf("directory %d has a second name in directory %d", in.dir, in.parent)
	}
	in.atEnd = page.EOF
	var leaves errgroup.Group
	leaves.SetLimit(parallelRemovals)
	for _, e := range page.Entries {
		if in.after = e.Cookie; e.Kind == xref.Directory {
			in.subdirs = append(in.subdirs, e)
		} else {
			leaves.Go(func() error { return d.persist(func() error { return d.unlink(in.dir, e) }) })
		}
	}
	return leaves.Wait()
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
