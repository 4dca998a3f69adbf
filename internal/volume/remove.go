package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"nfsquared/internal/catalog"
	"nfsquared/internal/handle"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// Remove ends a volume's export at once. Without force it must be empty, and is then gone.
// With force its tree is left for Finish; that may be asked for again until it is done.
func (s *Set) Remove(ctx context.Context, name string, force bool) (handle.Export, error) {
	if err := s.changing.Acquire(ctx, 1); err != nil {
		return 0, err
	}
	defer s.changing.Release(1)
	l, err := s.List()
	if err != nil {
		return 0, err
	}
	e := l.Named(name)
	if e == nil {
		e = l.find(func(e Entry) bool { return e.Name == name })
	}
	switch {
	case e != nil && e.Kind == View:
		return 0, fmt.Errorf("/%s is no volume but a view; `nfsq view rm %[1]s` removes it", name)
	case e == nil || e.Kind != "":
		return 0, cmp.Or(s.Doubt(), errNoVolume(name))
	case e.ID == First:
		return 0, fmt.Errorf("/%s is the pool's first volume, and cannot be removed", name)
	case !e.Exported():
		return e.ID, nil
	case force:
		return e.ID, s.setState(ctx, e.ID, Removing)
	}
	return e.ID, s.removeEmpty(ctx, *e)
}

// removeEmpty leaves the decision to the catalog, so that no file that a client makes meanwhile is lost.
func (s *Set) removeEmpty(ctx context.Context, e Entry) error {
	notEmpty := fmt.Errorf("/%s is not empty; --force deletes all that is in it", e.Name)
	switch root, err := s.root(ctx, e.Root); {
	case err != nil:
		return err
	case root == nil && e.State == Live:
		return fmt.Errorf("the record of /%s is lost; run `nfsq fsck --repair`", e.Name)
	case root != nil && root.Entries > 0:
		return notEmpty
	}
	if err := s.setState(ctx, e.ID, Closing); err != nil {
		return err
	}
	switch err := s.removeRoot(ctx, e.Root); {
	case errors.Is(err, catalog.ErrConflict):
		return errors.Join(notEmpty, s.setState(ctx, e.ID, Live))
	case err != nil:
		return err
	}
	return s.unlist(ctx, e.ID)
}

// root returns a root's record, or nil, as a crash would leave it.
func (s *Set) root(ctx context.Context, ref xref.Ref) (*catalog.Record, error) {
	op := &catalog.Op{Ctx: ctx}
	r, err := s.catalogs.Record(op, ref)
	if err != nil {
		return nil, err
	}
	return r, op.Settle()
}

// removeRoot fails with catalog.ErrConflict if the root is not empty.
func (s *Set) removeRoot(ctx context.Context, ref xref.Ref) error {
	r, err := s.root(ctx, ref)
	if r == nil || err != nil {
		return err
	}
	_, err = s.catalogs.Execute(&catalog.Op{Ctx: ctx}, 0, catalog.Step{Action: catalog.Unlink, Ref: ref, From: r.Frees()})
	return err
}

func (s *Set) unlist(ctx context.Context, id handle.Export) error {
	return s.edit(ctx, func(l *List) error { l.drop(id); return nil })
}

func (l *List) drop(id handle.Export) {
	l.Entries = slices.DeleteFunc(l.Entries, func(e Entry) bool { return e.ID == id })
}

// decide takes a volume out of the state that a failure left it in. It is then Live, unlisted, or else
// Removing and returned. That is stored even if it seems so already, since a tree is deleted on its word.
func (s *Set) decide(ctx context.Context, id handle.Export) (doomed *Entry, err error) {
	l, err := s.List()
	if err != nil || l.withID(id) == nil {
		return nil, err
	}
	root, err := s.root(ctx, l.withID(id).Root) // not during the edit, which holds up the pool's own changes
	if err != nil {
		return nil, err
	}
	err = s.edit(ctx, func(l *List) error {
		switch e := l.withID(id); {
		case e == nil || e.State == Live:
			return errUnchanged
		case e.State == Closing && root == nil:
			l.drop(id)
		case e.State == Closing:
			e.State = Live
		default:
			e.State, doomed = Removing, e
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return doomed, nil
}

// settled returns the list, once it is certain whether a name is taken.
func (s *Set) settled(ctx context.Context, name string) (*List, error) {
	l, err := s.List()
	if err != nil {
		return nil, err
	}
	if e := l.Named(name); e != nil && e.State == Closing {
		if _, err := s.decide(ctx, e.ID); err != nil {
			return nil, err
		}
	}
	return s.List()
}

// Unfinished returns the volumes that need Finish. It waits for the newest list.
func (s *Set) Unfinished(ctx context.Context) ([]Entry, error) {
	if err := s.pool.Host(pool.RootCatalog).Await(ctx); err != nil {
		return nil, err
	}
	if err := s.changing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.changing.Release(1)
	l, err := s.List()
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(l.Entries), func(e Entry) bool { return e.State == Live || e.Kind != "" }), nil
}

// Finish ends what was begun on a volume, and deletes its tree if it is to go. It waits for
// partitions that are down, and can be run again after any failure. Progress may be nil.
func (s *Set) Finish(ctx context.Context, id handle.Export, progress func(Deleted)) (Deleted, error) {
	d := &deletion{Set: s, ctx: ctx, progress: progress}
	var e *Entry
	err := d.persist(func() (err error) {
		if err := s.changing.Acquire(ctx, 1); err != nil {
			return err
		}
		defer s.changing.Release(1)
		e, err = s.decide(ctx, id)
		return err
	})
	if err != nil || e == nil {
		return Deleted{}, err
	}
	if err = d.removeDirectory(e.Root, e.Root, func() error { return s.removeRoot(ctx, e.Root) }); err == nil {
		err = d.persist(func() error { return s.unlist(ctx, id) })
	}
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("/%s is not exported any more, but not all of it was deleted: %w; "+
			"run `nfsq fsck --repair`, and then `nfsq volume rm %[1]s` again", e.Name, err)
	}
	return d.done, err
}

// Collect removes an empty root that no entry has, as a crash in Create leaves. It leaves anything else alone.
func (s *Set) Collect(ctx context.Context, dir *catalog.Record) error {
	if dir.Parent != dir.Ref || CheckName(dir.Name) != nil {
		return nil
	}
	if err := s.changing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.changing.Release(1)
	l, err := s.List()
	if err != nil || l.RootedAt(dir.Ref) != nil {
		return err
	}
	if err := s.removeRoot(ctx, dir.Ref); !errors.Is(err, catalog.ErrConflict) {
		return err
	}
	return nil
}
