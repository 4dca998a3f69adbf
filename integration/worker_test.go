package integration

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"nfsquared/internal/nfs3"
)

// object is a file or directory as the server has acknowledged it.
type object struct {
	handle nfs3.Handle
	fileID uint64 // 0 unless a test has asked for it
	isDir  bool
	data   []byte
}

// entry is one name of an object.
type entry struct {
	parent, object *object
	name           string
}

func (e *entry) where() nfs3.DirOp { return nfs3.DirOp{Dir: e.parent.handle, Name: e.name} }

// worker makes seeded random changes in a directory of its own, one at a time, and remembers their outcome.
// Every change is valid, so any error is the server's fault.
type worker struct {
	client  *rawClient
	random  *rand.Rand
	entries []*entry // the first is the worker's directory, and stays
	serial  int      // makes names and contents unique
}

// Bounds that keep a worker's tree quick to verify, however long it runs.
const (
	maxEntries = 60
	maxOffset  = 100_000
	maxWrite   = 100_000
)

func newWorker(ctx context.Context, client *rawClient, seed uint64) (*worker, error) {
	w := &worker{client: client, random: rand.New(rand.NewPCG(seed, 0))}
	return w, w.create(ctx, &entry{parent: &object{handle: client.root}, name: fmt.Sprint("worker", seed)}, true)
}

// step makes one change.
func (w *worker) step(ctx context.Context) error {
	w.serial++
	fresh := &entry{parent: w.pick(func(e *entry) bool { return e.object.isDir }).object, name: fmt.Sprint("n", w.serial)}
	file := w.pick(func(e *entry) bool { return !e.object.isDir })
	leaf := w.pick(func(e *entry) bool { return e != w.entries[0] && len(w.namesIn(e.object)) == 0 })

	var err error
	switch roll := w.random.IntN(100); {
	case len(w.entries) >= maxEntries:
		err = w.remove(ctx, leaf)
	case file == nil || roll < 20:
		err = w.create(ctx, fresh, false)
	case roll < 27:
		err = w.create(ctx, fresh, true)
	case roll < 41:
		err = w.write(ctx, file.object, nfs3.FileSync)
	case roll < 55:
		err = w.write(ctx, file.object, nfs3.Unstable)
	case roll < 63:
		err = w.truncate(ctx, file.object)
	case roll < 71:
		err = w.link(ctx, file.object, fresh)
	case roll < 83:
		err = w.rename(ctx, w.pick(func(e *entry) bool { return !w.isWithin(fresh.parent, e.object) }), fresh)
	case roll < 88:
		target := w.pick(func(e *entry) bool { return !e.object.isDir && e.object != file.object })
		err = w.rename(ctx, file, cmp.Or(target, fresh))
	default:
		err = w.remove(ctx, leaf)
	}
	if err != nil {
		return fmt.Errorf("%s, step %d: %w", w.entries[0].name, w.serial, err)
	}
	return nil
}

// pick returns a random entry that fits, or nil.
func (w *worker) pick(fits func(*entry) bool) *entry {
	for _, i := range w.random.Perm(len(w.entries)) {
		if fits(w.entries[i]) {
			return w.entries[i]
		}
	}
	return nil
}

func (w *worker) namesIn(dir *object) []string {
	var names []string
	for _, e := range w.entries {
		if e.parent == dir {
			names = append(names, e.name)
		}
	}
	return names
}

// isWithin reports whether dir is ancestor or lies below it.
func (w *worker) isWithin(dir, ancestor *object) bool {
	return dir == ancestor || slices.ContainsFunc(w.entries, func(e *entry) bool {
		return e.object == dir && w.isWithin(e.parent, ancestor)
	})
}

func (w *worker) forget(gone *entry) {
	w.entries = slices.DeleteFunc(w.entries, func(e *entry) bool { return e == gone })
}

func (w *worker) create(ctx context.Context, e *entry, isDir bool) error {
	handle, err := w.client.create(ctx, e.where(), isDir)
	e.object = &object{handle: handle, isDir: isDir}
	w.entries = append(w.entries, e)
	return err
}

func (o *object) resize(size int) {
	o.data = append(o.data, make([]byte, max(0, size-len(o.data)))...)[:size]
}

func (w *worker) write(ctx context.Context, file *object, stable nfs3.Stability) error {
	// Small writes and large ones may take different paths through a server.
	offset, size := w.random.IntN(maxOffset), 1+w.random.IntN(maxWrite)>>w.random.IntN(8)
	data := noise(fmt.Sprint(w.entries[0].name, "/", w.serial), size)
	file.resize(max(len(file.data), offset+size))
	copy(file.data[offset:], data)
	return w.client.write(ctx, file.handle, offset, data, stable)
}

func (w *worker) truncate(ctx context.Context, file *object) error {
	file.resize(w.random.IntN(maxOffset))
	var res nfs3.WccRes
	args := nfs3.SetattrArgs{Handle: file.handle, Attr: nfs3.SetAttr{Size: nfs3.Some(uint64(len(file.data)))}}
	return w.client.call(ctx, nfs3.ProcSetattr, &args, &res, &res.Status)
}

func (w *worker) link(ctx context.Context, file *object, to *entry) error {
	to.object = file
	w.entries = append(w.entries, to)
	var res nfs3.LinkRes
	return w.client.call(ctx, nfs3.ProcLink, &nfs3.LinkArgs{Handle: file.handle, Link: to.where()}, &res, &res.Status)
}

func (w *worker) rename(ctx context.Context, from, to *entry) error {
	args := nfs3.RenameArgs{From: from.where(), To: to.where()}
	w.forget(to)
	from.parent, from.name = to.parent, to.name
	var res nfs3.RenameRes
	return w.client.call(ctx, nfs3.ProcRename, &args, &res, &res.Status)
}

func (w *worker) remove(ctx context.Context, e *entry) error {
	w.forget(e)
	var res nfs3.WccRes
	where := e.where()
	if e.object.isDir {
		return w.client.call(ctx, nfs3.ProcRmdir, &where, &res, &res.Status)
	}
	return w.client.call(ctx, nfs3.ProcRemove, &where, &res, &res.Status)
}

// verify checks that the server has exactly the worker's names, handles, link counts and bytes.
func (w *worker) verify(ctx context.Context) error {
	for _, e := range w.entries {
		if err := w.verifyEntry(ctx, e); err != nil {
			return fmt.Errorf("%s of %s: %w", e.name, w.entries[0].name, err)
		}
	}
	return nil
}

func (w *worker) verifyEntry(ctx context.Context, e *entry) error {
	found, err := w.client.lookup(ctx, e.where())
	if err != nil {
		return err
	}
	if !bytes.Equal(found.Handle, e.object.handle) {
		return fmt.Errorf("has handle %x, want %x", found.Handle, e.object.handle)
	}
	if e.object.isDir {
		return w.verifyDirectory(ctx, e.object)
	}
	return w.verifyFile(ctx, e.object, found.Attr.Value)
}

func (w *worker) verifyDirectory(ctx context.Context, dir *object) error {
	got, err := w.client.list(ctx, dir.handle)
	if err != nil {
		return err
	}
	want := w.namesIn(dir)
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		return fmt.Errorf("holds %q, want %q", got, want)
	}
	return nil
}

func (w *worker) verifyFile(ctx context.Context, file *object, attr nfs3.Attr) error {
	var links uint32
	for _, e := range w.entries {
		if e.object == file {
			links++
		}
	}
	if attr.Nlink != links || attr.Size != uint64(len(file.data)) {
		return fmt.Errorf("has %d links and %d bytes, want %d and %d", attr.Nlink, attr.Size, links, len(file.data))
	}
	got, err := w.client.readAll(ctx, file.handle)
	if err != nil {
		return err
	}
	if !bytes.Equal(got, file.data) {
		same := 0
		for same < min(len(got), len(file.data)) && got[same] == file.data[same] {
			same++
		}
		return fmt.Errorf("reads as %d bytes of %d, wrong from offset %d", len(got), len(file.data), same)
	}
	return nil
}
