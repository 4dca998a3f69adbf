// Package storedtest helps to test what reads and writes stored bytes.
package storedtest

import (
	"context"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
)

// Files is a stored.Files in memory. The zero Files is empty.
type Files struct {
	// OnWrite, if set, runs before every write. With an error, only the first landed bytes are written.
	OnWrite func(name string, off uint64, data []byte) (landed int, err error)

	mu        sync.Mutex // guards the fields below
	content   map[string][]byte
	bytesRead int
}

// Get returns a copy of a file's content.
func (f *Files) Get(name string) []byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.content[name])
}

// Put makes or replaces a file.
func (f *Files) Put(name string, content []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.content == nil {
		f.content = map[string][]byte{}
	}
	f.content[name] = slices.Clone(content)
}

// Flip inverts one bit of a file.
func (f *Files) Flip(name string, bit int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.content[name][bit/8] ^= 1 << (bit % 8)
}

// Paths returns the names of all files, sorted.
func (f *Files) Paths() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Sorted(maps.Keys(f.content))
}

// Clone returns a copy of the files, without OnWrite.
func (f *Files) Clone() *Files {
	clone := new(Files)
	for _, name := range f.Paths() {
		clone.Put(name, f.Get(name))
	}
	return clone
}

// BytesRead returns how much ReadAt has returned so far.
func (f *Files) BytesRead() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.bytesRead
}

// Create implements stored.Files.
func (f *Files) Create(_ context.Context, name string) error {
	f.Put(name, f.Get(name))
	return nil
}

// ReadAt implements stored.Files.
func (f *Files) ReadAt(_ context.Context, name string, p []byte, off uint64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	content, ok := f.content[name]
	if !ok {
		return 0, fs.ErrNotExist
	}
	n := copy(p, content[min(off, uint64(len(content))):])
	f.bytesRead += n
	return n, nil
}

// Write implements stored.Files.
func (f *Files) Write(_ context.Context, name string, off uint64, data []byte) (err error) {
	if f.OnWrite != nil {
		var landed int
		if landed, err = f.OnWrite(name, off, data); err != nil {
			data = data[:landed]
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	content, ok := f.content[name]
	if !ok {
		return fs.ErrNotExist
	}
	content = append(content, make([]byte, max(0, int(off)+len(data)-len(content)))...)
	copy(content[off:], data)
	f.content[name] = content
	return err
}

// Commit implements stored.Files.
func (f *Files) Commit(ctx context.Context, name string) error {
	_, err := f.ReadAt(ctx, name, nil, 0)
	return err
}

// Remove implements stored.Files.
func (f *Files) Remove(_ context.Context, name string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.content, name)
	return nil
}

// Names implements stored.Files. A directory exists while it has a file.
func (f *Files) Names(_ context.Context, dir string) (names []string, err error) {
	for _, path := range f.Paths() {
		if rest, ok := strings.CutPrefix(path, strings.TrimPrefix(dir+"/", "/")); ok {
			name, _, _ := strings.Cut(rest, "/")
			names = append(names, name)
		}
	}
	if names == nil {
		return nil, fs.ErrNotExist
	}
	return slices.Compact(names), nil
}

// Describe implements stored.Files.
func (f *Files) Describe(name string) string { return "memory:" + name }
