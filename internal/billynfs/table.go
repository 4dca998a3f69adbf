package billynfs

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// node is a name at which a file was seen. It is only a guess, to be checked
// against the store.
type node struct {
	id    Identity
	isDir bool

	// Guarded by table.mu.
	parent *node // nil for the root
	name   string
	holds  int // by children, table.recent and table.moved

	durable atomic.Bool   // this name and those above it are on disk
	changes atomic.Uint32 // counts changes to a directory, which ctime is too coarse to show
	flusher flusher       // of a directory

	setattr  sync.Mutex // makes SETATTR atomic with its guard; taken before Server.tree
	entries  sync.Mutex // guards changes to a directory's entries; taken after Server.tree
	scanning sync.Mutex // admits one scan of a directory at a time; taken after Server.tree
}

// table remembers where files are. It holds the recently used, the recently
// moved, and their ancestors, so that renaming a directory changes one node.
type table struct {
	root *node

	mu     sync.Mutex // guards the rest
	places map[Identity][]*node
	recent *simplelru.LRU[*node, struct{}]
	moved  *simplelru.LRU[*node, struct{}]    // where the hints of older handles do not lead
	gone   *simplelru.LRU[Identity, struct{}] // removed, so not worth a search
}

func newLRU[K comparable, V any](size int, evicted func(K, V)) *simplelru.LRU[K, V] {
	lru, _ := simplelru.NewLRU(size, evicted) // Only a size below 1 fails.
	return lru
}

func newTable(root Identity, limits limits) *table {
	t := &table{root: &node{id: root, isDir: true}, places: map[Identity][]*node{}}
	t.root.durable.Store(true)
	t.hold(t.root)
	release := func(n *node, _ struct{}) { t.release(n) }
	t.recent = newLRU(limits.nodes, release)
	t.moved = newLRU(limits.moved, release)
	t.gone = newLRU[Identity, struct{}](limits.gone, nil)
	return t
}

func (t *table) hold(n *node) {
	for ; n != nil; n = n.parent {
		if n.holds++; n.holds > 1 {
			return
		}
		t.places[n.id] = append(t.places[n.id], n)
	}
}

func (t *table) release(n *node) {
	for ; n != nil; n = n.parent {
		if n.holds--; n.holds > 0 {
			return
		}
		t.unlist(n)
	}
}

// unlist never changes a slice in place, since find hands them out.
func (t *table) unlist(n *node) {
	places := t.places[n.id]
	switch i := slices.Index(places, n); {
	case i < 0:
	case len(places) == 1:
		delete(t.places, n.id)
	default:
		t.places[n.id] = slices.Concat(places[:i], places[i+1:])
	}
}

func (t *table) keep(in *simplelru.LRU[*node, struct{}], n *node) {
	if _, kept := in.Get(n); !kept {
		t.hold(n)
		in.Add(n, struct{}{})
	}
}

// find returns the known names of a file, and whether it is known to be removed.
func (t *table) find(id Identity) (places []*node, gone bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if places = t.places[id]; len(places) > 0 {
		t.keep(t.recent, places[0])
	}
	return places, t.gone.Contains(id)
}

// remember returns the node for a name in dir.
func (t *table) remember(dir *node, name string, id Identity, isDir bool) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.gone.Remove(id)
	for _, n := range t.places[id] {
		if n.parent == dir && n.name == name && n.isDir == isDir {
			t.keep(t.recent, n)
			return n
		}
	}
	n := &node{id: id, isDir: isDir, parent: dir, name: strings.Clone(name)}
	t.keep(t.recent, n)
	return n
}

// forget drops a name that is no more. gone says that it was the file's last.
func (t *table) forget(n *node, gone bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n == t.root {
		return
	}
	t.unlist(n)
	t.recent.Remove(n)
	t.moved.Remove(n)
	if gone {
		t.gone.Add(n.id, struct{}{})
	}
}

// rename gives n a new name.
func (t *table) rename(n, dir *node, name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if from := n.parent; from != dir {
		t.keep(t.moved, n)
		n.parent = dir
		t.hold(dir)
		t.release(from)
	}
	n.name = name
}

// pin keeps a name that older handles may come to depend on.
func (t *table) pin(n *node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.keep(t.moved, n)
}

func (t *table) movedDirs() []*node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(t.moved.Keys(), func(n *node) bool { return !n.isDir })
}

// parent returns n's directory; the root is its own.
func (t *table) parent(n *node) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n.parent == nil {
		return n
	}
	return n.parent
}

func (t *table) path(n *node) string {
	if n == t.root {
		return "."
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	names := make([]string, 0, 8)
	for ; n.parent != nil; n = n.parent {
		names = append(names, n.name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}
