package volume

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
)

// View is the Kind of an export that is composed of other trees. It has nothing in the pool but its entry.
const View = "view"

// Views returns the views.
func (l *List) Views() []Entry {
	return slices.DeleteFunc(slices.Clone(l.Entries), func(e Entry) bool { return e.Kind != View })
}

// NoView is the error of a name that no view has.
func NoView(name string) error {
	return fmt.Errorf("there is no view %q; `nfsq view ls` lists them", name)
}

// EditView changes the view of a name, in one step. If there is none, change gets an entry with no ID, which is then added.
func (s *Set) EditView(ctx context.Context, name string, change func(*Entry) error) (edited Entry, _ error) {
	if err := CheckName(name); err != nil {
		return edited, err
	}
	// Held so that a volume which is being made does not get the same name.
	if err := s.changing.Acquire(ctx, 1); err != nil {
		return edited, err
	}
	defer s.changing.Release(1)
	err := s.edit(ctx, func(l *List) error {
		e := l.Named(name)
		if e == nil || e.Kind != View {
			if err := l.checkNew(name); err != nil {
				return err
			}
			l.Entries = append(l.Entries, Entry{Name: name, Kind: View})
			e = &l.Entries[len(l.Entries)-1]
		}
		old := *e
		if err := change(e); err != nil {
			return err
		}
		if e.ID == 0 {
			l.Last++
			e.ID = l.Last
		}
		if edited = *e; bytes.Equal(old.Spec, e.Spec) && slices.Equal(old.Allow, e.Allow) && s.Doubt() == nil {
			return errUnchanged
		}
		return l.checkRoom()
	})
	return edited, err
}

// RemoveView ends a view's export. Its sources are not touched.
func (s *Set) RemoveView(ctx context.Context, name string) error {
	return s.edit(ctx, func(l *List) error {
		e := l.Named(name)
		if e == nil || e.Kind != View {
			return cmp.Or(s.Doubt(), NoView(name))
		}
		l.drop(e.ID)
		return nil
	})
}

// DecodeSpec reads what an export that is not a volume has stored.
func DecodeSpec[T any](e Entry) (spec T, _ error) {
	if err := json.Unmarshal(e.Spec, &spec); err != nil {
		return spec, fmt.Errorf("the stored definition of /%s cannot be read: %w", e.Name, err)
	}
	return spec, nil
}
