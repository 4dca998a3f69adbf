package backend

import (
	"hash/maphash"
	"slices"
	"strings"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"nfsquared/internal/nfs3"
)

// HandleCache remembers the file handles of the paths used most recently. Any
// number of clients may share one.
type HandleCache struct {
	lru *lru.Cache[handleKey, cachedHandle]
}

type handleKey struct {
	client uint64
	path   string
}

// cachedHandle is good only in the session that learnt it, so that a new mount
// forgets every handle at no cost.
type cachedHandle struct {
	session uint64
	handle  nfs3.Handle
}

// NewHandleCache returns a cache of at most that many entries, each of which
// takes about 250 bytes.
func NewHandleCache(entries int) *HandleCache {
	cache, _ := lru.New[handleKey, cachedHandle](max(entries, 1)) // fails only for a size below 1
	return &HandleCache{cache}
}

// Clear forgets every handle.
func (c *HandleCache) Clear() { c.lru.Purge() }

// handleTable is one client's share of a HandleCache.
//
// A reply that was overtaken by a removal must not bring the removed file's
// handle back: some servers would go on accepting writes to it. So removals are
// numbered, and a handle is kept only if its path's stripe has seen none since
// the handle was asked for.
type handleTable struct {
	cache     *HandleCache
	owner     uint64
	removals  atomic.Uint64
	removedAt [256]atomic.Uint64
}

// moment is a point in the sequence of removals.
type moment uint64

var stripeSeed = maphash.MakeSeed()

func (t *handleTable) stripe(path string) *atomic.Uint64 {
	return &t.removedAt[maphash.String(stripeSeed, path)%uint64(len(t.removedAt))]
}

func (t *handleTable) now() moment { return moment(t.removals.Load()) }

func (t *handleTable) get(s *session, path string) (nfs3.Handle, bool) {
	if path == "" {
		return s.root, true
	}
	if cached, ok := t.cache.lru.Get(handleKey{t.owner, path}); ok && cached.session == s.id {
		return cached.handle, true
	}
	if pinned, ok := s.pinned.Load(path); ok {
		return pinned.(nfs3.Handle), true
	}
	return nil, false
}

// put keeps a copy of a handle that was asked for at the given moment.
func (t *handleTable) put(s *session, path string, handle nfs3.Handle, asked moment) {
	key := handleKey{t.owner, strings.Clone(path)}
	t.cache.lru.Add(key, cachedHandle{s.id, slices.Clone(handle)})
	if moment(t.stripe(path).Load()) > asked {
		t.cache.lru.Remove(key)
	}
}

// forget notes that path may name another file, or none, from now on.
func (t *handleTable) forget(s *session, path string) {
	stripe, n := t.stripe(path), t.removals.Add(1)
	for old := stripe.Load(); old < n && !stripe.CompareAndSwap(old, n); {
		old = stripe.Load()
	}
	t.cache.lru.Remove(handleKey{t.owner, path})
	s.pinned.Delete(path)
}
