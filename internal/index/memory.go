package index

import (
	"container/list"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidwall/btree"
)

const (
	minFallback   = 8 << 20
	storeOverhead = 512
	// A table that was used this recently stays, whatever its size, or its reader might never find it loaded.
	inUseFor = 5 * time.Second
)

// memoryStores stand in for the disk. Each holds one table, and those that were used longest ago make room.
type memoryStores struct {
	limit int64
	now   func() time.Time

	mu     sync.Mutex // guards the fields below, and the bookkeeping of each store
	stores map[string]*memoryStore
	byUse  list.List // of *memoryStore, the last used at the back
	size   int64
}

func newMemoryStores(limit int64) *memoryStores {
	return &memoryStores{limit: limit, now: time.Now, stores: map[string]*memoryStore{}}
}

type memoryStore struct {
	of        *memoryStores
	prefix    string
	discarded atomic.Bool

	place *list.Element // these four are guarded by of.mu
	used  time.Time
	size  int64
	pins  int

	mu   sync.Mutex // guards keys; taken after of.mu
	keys *btree.Map[string, string]
}

func (m *memoryStores) store(prefix string) *memoryStore {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.stores[prefix]
	if s == nil {
		s = &memoryStore{of: m, prefix: prefix, size: storeOverhead, keys: new(btree.Map[string, string])}
		m.stores[prefix], s.place = s, m.byUse.PushBack(s)
		m.size += s.size
	}
	m.note(s, 0)
	return s
}

// note records that a store was used and has grown, and makes room. The caller holds m.mu.
func (m *memoryStores) note(s *memoryStore, grown int64) {
	if s.Discarded() {
		return
	}
	s.used, s.size, m.size = m.now(), s.size+grown, m.size+grown
	m.byUse.MoveToBack(s.place)
	for e := m.byUse.Front(); e != nil && m.size > m.limit; {
		oldest := e.Value.(*memoryStore)
		if s.used.Sub(oldest.used) < inUseFor {
			return
		}
		if e = e.Next(); oldest.pins == 0 {
			m.discard(oldest)
		}
	}
}

// discard forgets a store. The caller holds m.mu.
func (m *memoryStores) discard(s *memoryStore) {
	delete(m.stores, s.prefix)
	m.byUse.Remove(s.place)
	m.size -= s.size
	s.mu.Lock()
	defer s.mu.Unlock()
	s.discarded.Store(true)
	s.keys = nil // its users may keep the store itself for long
}

func (m *memoryStores) discardAll() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.stores {
		m.discard(s)
	}
}

func (s *memoryStore) Discarded() bool { return s.discarded.Load() }

// use runs do with the keys locked. Do returns by how many bytes they have grown.
func (s *memoryStore) use(do func() (grown int64)) error {
	s.mu.Lock()
	if s.Discarded() {
		s.mu.Unlock()
		return ErrDiscarded
	}
	grown := do()
	s.mu.Unlock()
	s.of.mu.Lock()
	defer s.of.mu.Unlock()
	s.of.note(s, grown)
	return nil
}

func (s *memoryStore) Get(key []byte) (value []byte, err error) {
	err = s.use(func() int64 {
		if v, ok := s.keys.Get(string(key)); ok {
			value = []byte(v)
		}
		return 0
	})
	return value, err
}

func (s *memoryStore) Scan(prefix, from []byte, each func(key, value []byte) bool) error {
	var snapshot *btree.Map[string, string] // each may change the store
	if err := s.use(func() int64 { snapshot = s.keys.Copy(); return 0 }); err != nil {
		return err
	}
	var key, value []byte
	start := string(prefix)
	snapshot.Ascend(string(from), func(k, v string) bool {
		key, value = append(key[:0], k...), append(value[:0], v...)
		return strings.HasPrefix(k, start) && each(key, value)
	})
	return nil
}

func (s *memoryStore) apply(changes []change) error {
	return s.use(func() (grown int64) {
		for _, c := range changes {
			var old string
			var existed bool
			if c.deleted {
				old, existed = s.keys.Delete(string(c.key))
			} else {
				old, existed = s.keys.Set(string(c.key), string(c.value))
				grown += int64(len(c.key) + len(c.value) + entryOverhead)
			}
			if existed {
				grown -= int64(len(c.key) + len(old) + entryOverhead)
			}
		}
		return grown
	})
}

func (s *memoryStore) pin() (release func()) {
	add := func(n int) {
		s.of.mu.Lock()
		defer s.of.mu.Unlock()
		s.pins += n
	}
	add(1)
	return func() { add(-1) }
}
