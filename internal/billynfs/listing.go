package billynfs

import (
	"cmp"
	"io/fs"
	"math"
	"slices"
	"sort"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// A cookie is a hash of the entry's name, and listings run in cookie order. So
// a cookie stays good whatever is removed, and over a restart.
const (
	cookieDot    = 1
	cookieDotDot = 2
)

func cookieOf(name string) uint64 { return max(xxhash.Sum64String(name)>>1, cookieDotDot+1) }

// listing is one scan of a directory, which never changes. It serves both
// READDIR and the search for a handle, at about 30 bytes an entry plus names.
type listing struct {
	of      *node
	changes uint32    // of.changes before the scan
	ctime   time.Time // the directory's, before the scan

	entries  []entry // in cookie order
	names    string
	byNumber []int32 // indexes of entries, in order of inode number
	subdirs  []int32
}

type entry struct {
	cookie, number uint64
	nameAt         uint32
	nameLen        uint16
	isDir          bool
}

func newListing(dir object, changes uint32, infos []fs.FileInfo) *listing {
	l := &listing{
		of: dir.node, changes: changes, ctime: changeTime(dir.info),
		entries: make([]entry, len(infos)), byNumber: make([]int32, len(infos)),
	}
	var names strings.Builder
	for i, info := range infos {
		name := info.Name()
		l.entries[i] = entry{
			cookie: cookieOf(name), number: identify(dir.join(name), info).Number,
			nameAt: uint32(names.Len()), nameLen: uint16(len(name)), isDir: info.IsDir(),
		}
		names.WriteString(name)
	}
	l.names = names.String()
	slices.SortFunc(l.entries, func(a, b entry) int { return cmp.Compare(a.cookie, b.cookie) })
	for i, e := range l.entries {
		l.byNumber[i] = int32(i)
		if e.isDir {
			l.subdirs = append(l.subdirs, int32(i))
		}
	}
	slices.SortFunc(l.byNumber, func(a, b int32) int { return cmp.Compare(l.entries[a].number, l.entries[b].number) })
	return l
}

// current reports whether dir has not changed since the scan.
func (l *listing) current(dir object) bool {
	return l.of == dir.node && l.changes == dir.node.changes.Load() && l.ctime.Equal(changeTime(dir.info))
}

func (l *listing) name(e entry) string { return l.names[e.nameAt:][:e.nameLen] }

func (l *listing) after(cookie uint64) []entry {
	return l.entries[sort.Search(len(l.entries), func(i int) bool { return l.entries[i].cookie > cookie }):]
}

func (l *listing) namesOf(number uint64) (names []string) {
	first := sort.Search(len(l.byNumber), func(i int) bool { return l.entries[l.byNumber[i]].number >= number })
	for _, i := range l.byNumber[first:] {
		if l.entries[i].number != number {
			break
		}
		names = append(names, l.name(l.entries[i]))
	}
	return names
}

func (l *listing) subdirsWhere(match func(number uint64) bool) (names []string) {
	for _, i := range l.subdirs {
		if match(l.entries[i].number) {
			names = append(names, l.name(l.entries[i]))
		}
	}
	return names
}

// weight is the listing's size, in entries.
func (l *listing) weight() int { return len(l.entries) + 32 }

// listings keeps recent scans up to a total weight. The last few stay
// whatever they weigh, or listing a huge directory would take quadratic time.
type listings struct {
	limit int

	mu     sync.Mutex // guards the rest
	recent *simplelru.LRU[Identity, *listing]
	weight int
}

const listingsAlwaysKept = 8

func newListings(limit int) *listings {
	c := &listings{limit: limit}
	c.recent = newLRU(math.MaxInt, func(_ Identity, l *listing) { c.weight -= l.weight() })
	return c
}

func (c *listings) get(dir Identity) *listing {
	c.mu.Lock()
	defer c.mu.Unlock()
	l, _ := c.recent.Get(dir)
	return l
}

func (c *listings) put(l *listing) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent.Remove(l.of.id)
	c.recent.Add(l.of.id, l)
	c.weight += l.weight()
	for c.weight > c.limit && c.recent.Len() > listingsAlwaysKept {
		c.recent.RemoveOldest()
	}
}

// scan lists dir afresh, unless the listing at hand will do. Server.tree is held.
func (s *Server) scan(dir object, willDo func(*listing) bool) (*listing, error) {
	dir.node.scanning.Lock()
	defer dir.node.scanning.Unlock()
	if l := s.listings.get(dir.node.id); l != nil && willDo(l) {
		return l, nil
	}
	changes := dir.node.changes.Load()
	infos, err := s.store.ReadDir(dir.path)
	if err != nil {
		return nil, err
	}
	l := newListing(dir, changes, infos)
	s.listings.put(l)
	return l, nil
}
