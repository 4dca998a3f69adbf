package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/handle"
	"nfsquared/internal/namespace"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// MaxListBytes bounds the stored list, which every change of the pool's settings writes to every label.
const MaxListBytes = 256 << 10

var errUnchanged = errors.New("nothing to change")

// edit changes the list. It sees the newest, and supersedes any change that failed half-way.
func (s *Set) edit(ctx context.Context, change func(*List) error) error {
	err := s.pool.Update(ctx, func(c *pool.Config) error {
		l, err := readList(c)
		if err == nil {
			err = change(l)
		}
		if err != nil {
			return err
		}
		return c.SetSetting(setting, l)
	})
	if errors.Is(err, errUnchanged) {
		return nil
	}
	return err
}

// checkRoom counts generously, so that states and quoting need no room of their own.
func (l *List) checkRoom() error {
	size := 0
	for _, e := range l.Entries {
		size += 80 + len(e.Name) + len(e.Spec)
		for _, rule := range e.Allow {
			size += 8 + len(rule)
		}
	}
	if size > MaxListBytes {
		return fmt.Errorf("the volumes, views and their rules would take over %d KiB; remove some, or write rules for whole networks", MaxListBytes>>10)
	}
	return nil
}

func (l *List) checkNew(name string) error {
	switch {
	case l.Named(name) != nil:
		return fmt.Errorf("/%s exists already; choose another name", name)
	case l.Last == math.MaxUint16:
		return fmt.Errorf("the pool has had %d volumes, and no id is left for another", l.Last)
	}
	return nil
}

func errNoVolume(name string) error {
	return fmt.Errorf("there is no volume %q; `nfsq volume ls` lists them", name)
}

// Find returns the export of a name.
func (s *Set) Find(name string) (Entry, error) {
	l, err := s.List()
	if err != nil {
		return Entry{}, err
	}
	if e := l.Named(name); e != nil {
		return *e, nil
	}
	return Entry{}, cmp.Or(s.Doubt(), errNoVolume(name))
}

func operator(ctx context.Context) *namespace.Request {
	return &namespace.Request{Op: catalog.Op{Ctx: ctx}}
}

// Spec describes a new volume.
type Spec struct {
	Name   string
	Allow  access.Rules // with none, the gateway's rules apply
	Policy placer.Rule  // with no name, the pool's applies
	Size   *uint64      // of its allocation, if it is to be one
}

// Create makes a volume. Clients see it whole, with its rules, size and policy, or not at all.
func (s *Set) Create(ctx context.Context, spec Spec) (Entry, error) {
	if err := s.changing.Acquire(ctx, 1); err != nil {
		return Entry{}, err
	}
	defer s.changing.Release(1)
	if err := s.checkSpec(ctx, spec); err != nil {
		return Entry{}, err
	}
	e := Entry{Name: spec.Name, Allow: spec.Allow.Strings(), State: Making}
	var err error
	if e.Root, err = s.makeRoot(ctx, spec.Name); err != nil {
		return Entry{}, err
	}
	err = s.edit(ctx, func(l *List) error {
		if err := l.checkNew(e.Name); err != nil {
			return err
		}
		l.Last++
		e.ID = l.Last
		l.Entries = append(l.Entries, e)
		return l.checkRoom()
	})
	if err != nil {
		_ = s.removeRoot(ctx, e.Root) // or else Collect does
		return Entry{}, err
	}
	if err := s.furnish(ctx, e, spec); err != nil {
		if doomed, _ := s.decide(ctx, e.ID); doomed != nil && s.removeRoot(ctx, e.Root) == nil {
			_ = s.unlist(ctx, e.ID) // or else Finish does
		}
		return Entry{}, err
	}
	e.State = Live
	return e, nil
}

func (s *Set) checkSpec(ctx context.Context, spec Spec) error {
	if err := CheckName(spec.Name); err != nil {
		return err
	}
	if spec.Policy.Name != "" {
		if _, err := placer.Compile(spec.Policy); err != nil {
			return err
		}
	}
	l, err := s.settled(ctx, spec.Name)
	if err != nil {
		return err
	}
	return l.checkNew(spec.Name)
}

// makeRoot uses the root catalog, which is never written off.
func (s *Set) makeRoot(ctx context.Context, name string) (root xref.Ref, err error) {
	c, err := s.catalogs.Get(pool.RootCatalog)
	if err != nil {
		return 0, err
	}
	err = c.Update(&catalog.Op{Ctx: ctx}, func(tx *catalog.Txn) error {
		root = tx.NewRef()
		tx.Put(nil, NewRoot(root, name))
		return nil
	})
	return root, err
}

// NewRoot returns the record of an empty volume. Everyone may write there, since clients' root is usually squashed.
func NewRoot(ref xref.Ref, name string) *catalog.Record {
	r := catalog.NewRecord(ref, xref.Directory, 0o1777)
	r.Parent, r.Name = ref, name
	return r
}

// furnish gives a volume that is Making its size and policy, and exports it.
func (s *Set) furnish(ctx context.Context, e Entry, spec Spec) error {
	if spec.Size != nil {
		if err := s.allocate(ctx, e, *spec.Size); err != nil {
			return err
		}
	}
	if spec.Policy.Dir = e.Root; spec.Policy.Name != "" {
		if err := s.placer.Set(ctx, spec.Policy); err != nil {
			return err
		}
	}
	return s.setState(ctx, e.ID, Live)
}

func (s *Set) setState(ctx context.Context, id handle.Export, state State) error {
	return s.edit(ctx, func(l *List) error {
		e := l.withID(id)
		if e == nil {
			return errUnchanged
		}
		e.State = state
		return nil
	})
}

// Allow replaces an export's rules. With none, the gateway's apply again. The next request meets them.
func (s *Set) Allow(ctx context.Context, name string, rules access.Rules) error {
	return s.edit(ctx, func(l *List) error {
		e := l.Named(name)
		if e == nil {
			return errNoVolume(name)
		}
		e.Allow = rules.Strings()
		return l.checkRoom()
	})
}
