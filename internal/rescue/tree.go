package rescue

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"nfsquared/internal/catalog"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// place is a path in the pool, spelt out only when it is needed.
type place struct {
	above *place
	name  string
	depth int
	// An unreached object has no place above, and its record says where it was.
	lastPath func() string
}

func (p *place) below(name string) *place { return &place{above: p, name: name, depth: p.depth + 1} }

// A report shows this many names at each end of a path that has more, since it may list thousands.
const shownNames = 32

func (p *place) String() string {
	var names []string
	for ; p.above != nil; p = p.above {
		names = append(names, p.name)
	}
	top := "/" + p.name
	if p.lastPath != nil {
		top = p.lastPath()
	}
	if len(names) > 2*shownNames {
		names = slices.Replace(names, shownNames, len(names)-shownNames, "...")
	}
	slices.Reverse(names)
	return strings.Join(append([]string{top}, names...), "/")
}

// maxDepth bounds the open directories. No path that Linux takes is deeper.
const maxDepth = 2048

// fill saves a directory's entries. Its record is nil if that is lost.
func (r *rescue) fill(into *folder, dir xref.Ref, record *catalog.Record, at *place) {
	var entries uint64
	err := r.reader.EachEntry(dir, func(e stored.Entry) {
		entries++
		r.saveEntry(into, e, at.below(e.Name))
	})
	into.copying.Wait()
	if err != nil {
		r.lose(at.String(), "it cannot be listed: %v; look for what it held in lost+found/%d", err, dir)
	} else if record != nil && entries < record.Entries {
		r.lose(at.String(), "only %d of its %d entries are left; look for the rest in lost+found/%d", entries, record.Entries, dir)
	}
}

func (r *rescue) saveEntry(into *folder, e stored.Entry, at *place) {
	record, err := r.reader.Record(e.Ref)
	if record != nil {
		r.save(into, record, at)
		return
	}
	cause := "its record is lost"
	if err != nil {
		cause = fmt.Sprintf("its record cannot be read (%v)", err)
	}
	switch e.Kind {
	case xref.Directory:
		r.lose(at.String(), "%s, and with it its mode, owner and times", cause)
		r.saveDirectory(into, e.Ref, nil, at)
	case xref.File:
		r.saveRemains(into, e.Ref, at, cause)
	default:
		r.lose(at.String(), "%s", cause)
	}
}

// save writes an object, under the last name of at.
func (r *rescue) save(into *folder, record *catalog.Record, at *place) {
	if record.Kind == xref.Directory {
		r.saveDirectory(into, record.Ref, record, at)
		return
	}
	again := r.saved.has(record.Ref)
	r.saved.add(record.Ref)
	switch {
	case record.Nlink > 1:
		r.saveLinked(into, record, at, again)
	case r.copiers.Acquire(r.ctx, 1) == nil:
		into.copying.Go(func() {
			defer r.copiers.Release(1)
			r.saveLeaf(into, record, at)
		})
	}
}

// saveLinked writes one of several names. Where the output has no hard links, each is a copy.
func (r *rescue) saveLinked(into *folder, record *catalog.Record, at *place, again bool) {
	if again {
		_, err := r.create(record.Ref, at, func(name string) error { return r.out.linkAgain(record.Ref, into, name) })
		if err == nil {
			return
		}
	}
	if name := r.saveLeaf(into, record, at); name != "" && !again {
		r.out.keepFirstName(record.Ref, into, name)
	}
}

// saveLeaf writes anything but a directory, and returns the name that it got, if any.
func (r *rescue) saveLeaf(into *folder, record *catalog.Record, at *place) (name string) {
	var err error
	switch record.Kind {
	case xref.File:
		return r.saveFile(into, record, at)
	case xref.Symlink:
		name, err = r.create(record.Ref, at, func(name string) error { return into.symlink(name, record.Target) })
	default:
		name, err = r.create(record.Ref, at, func(name string) error { return into.makeSpecial(name, record) })
	}
	if r.check(at, err) {
		r.count(&r.report.Others, 1)
		r.check(at, into.setAttributes(name, record))
	}
	return name
}

func (r *rescue) saveDirectory(into *folder, ref xref.Ref, record *catalog.Record, at *place) {
	switch {
	case r.saved.has(ref):
		r.lose(at.String(), "it is a second name of directory %d, which was saved under its first", ref)
		return
	case at.depth > maxDepth:
		r.lose(at.String(), "it lies too deep; look for it in lost+found")
		return
	}
	r.saved.add(ref)
	name, err := r.create(ref, at, into.mkdir)
	var dir *folder
	if err == nil {
		dir, err = into.open(name)
	}
	if !r.check(at, err) {
		return
	}
	r.count(&r.report.Directories, 1)
	r.fill(dir, ref, record, at)
	if dir.close(); record != nil {
		r.check(at, into.setAttributes(name, record))
	}
}

// create makes something under the last name of at. If that will not do, it
// puts the object's number in the name. It returns the name, or none with an error.
func (r *rescue) create(ref xref.Ref, at *place, try func(name string) error) (string, error) {
	for _, name := range []string{at.name, ref.String() + "-" + at.name, ref.String()} {
		err := try(name)
		if local, ok := errors.AsType[*outputError](err); ok && local.ofTheName() {
			continue
		} else if err != nil {
			return "", err
		}
		if name != at.name {
			r.lose(at.String(), "the output does not take its name, so it is called %q", name)
		}
		return name, nil
	}
	return "", fmt.Errorf("the output does not take its name: %w", fs.ErrExist)
}
