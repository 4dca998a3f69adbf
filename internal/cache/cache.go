// Package cache is a map bounded in bytes that keeps what was used lately.
//
// It has two generations: new and recently read entries are young, and when the
// young fill half the budget the old are dropped at once. That approximates
// least-recently-used eviction with no list to maintain on a hit.
package cache

import "sync"

// Cache is safe for concurrent use.
type Cache[K comparable, V any] struct {
	cost   func(K, V) int
	budget int

	mu         sync.Mutex // guards the fields below
	young, old map[K]V
	youngCost  int
	stats      Stats
}

// Stats describes a cache, and its use since it was made.
type Stats struct {
	Hits, Misses, Evictions uint64
	Items                   int
}

// New returns a cache whose entries' costs add up to at most about budget.
func New[K comparable, V any](budget int, cost func(K, V) int) *Cache[K, V] {
	return &Cache[K, V]{cost: cost, budget: budget, young: map[K]V{}}
}

// Get returns the value for key, if it is there.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	v, ok := c.young[key]
	if !ok {
		if v, ok = c.old[key]; ok {
			c.add(key, v)
		}
	}
	if ok {
		c.stats.Hits++
	} else {
		c.stats.Misses++
	}
	return v, ok
}

// Stats returns the present figures.
func (c *Cache[K, V]) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.Items = len(c.young) + len(c.old)
	return c.stats
}

// Put sets the value for key.
func (c *Cache[K, V]) Put(key K, v V) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropYoung(key)
	c.add(key, v)
}

// Delete forgets key.
func (c *Cache[K, V]) Delete(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropYoung(key)
	delete(c.old, key)
}

// Clear forgets everything.
func (c *Cache[K, V]) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.young, c.old, c.youngCost = map[K]V{}, nil, 0
}

func (c *Cache[K, V]) dropYoung(key K) {
	if v, ok := c.young[key]; ok {
		c.youngCost -= c.cost(key, v)
		delete(c.young, key)
	}
}

func (c *Cache[K, V]) add(key K, v V) {
	delete(c.old, key)
	cost := c.cost(key, v)
	if c.youngCost+cost > c.budget/2 {
		c.stats.Evictions += uint64(len(c.old))
		c.young, c.old, c.youngCost = map[K]V{}, c.young, 0
	}
	c.young[key] = v
	c.youngCost += cost
}
