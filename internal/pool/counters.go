package pool

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// A catalog that goes back in time forgets which numbers it has given out. Clients' handles, other catalogs' entries
// and backend files still have them. So the marks carry each catalog's counters, and a restored one starts above them.

// Counters are the numbers that a catalog must never give out twice.
type Counters struct {
	Epoch  stored.Epoch `json:"epoch"`
	Object uint64       `json:"object"` // the sequence number in a reference
	Serial uint32       `json:"serial"` // the highest of any file's backend files
}

func (c Counters) max(other Counters) Counters {
	return Counters{max(c.Epoch, other.Epoch), max(c.Object, other.Object), max(c.Serial, other.Serial)}
}

type catalogCounters struct {
	Catalog xref.CatalogID `json:"catalog"`
	Used    Counters       `json:"used"`  // the highest that are known to have been given out
	Floor   Counters       `json:"floor"` // set by a restore; only higher ones are given out
}

// afterRestore raises the floor far above what can have been given out since the last mark.
func (c catalogCounters) afterRestore() catalogCounters {
	used := c.Used.max(c.Floor)
	c.Floor = used.max(Counters{used.Epoch + 1<<10, used.Object + 1<<20, used.Serial + 1<<20})
	return c
}

// Count has the marks ask a function what the catalog has given out.
func (h *Host) Count(used func() Counters) { h.counted.Store(&used) }

// Floor returns the numbers above which the catalog must go on.
func (h *Host) Floor() Counters {
	h.pool.history.mu.Lock()
	defer h.pool.history.mu.Unlock()
	return h.pool.history.counters[h.id].Floor
}

// learnCounters needs history.mu.
func (h *history) learnCounters(all ...catalogCounters) {
	for _, c := range all {
		known := h.counters[c.Catalog]
		h.counters[c.Catalog] = catalogCounters{c.Catalog, known.Used.max(c.Used), known.Floor.max(c.Floor)}
	}
}

// currentCounters asks the catalogs that are open here, and returns what is known of all.
func (p *Pool) currentCounters() []catalogCounters {
	var open []catalogCounters
	for _, value := range p.hosts.Range {
		h := value.(*Host)
		if used := h.counted.Load(); used != nil {
			open = append(open, catalogCounters{Catalog: h.id, Used: (*used)()})
		}
	}
	p.history.mu.Lock()
	defer p.history.mu.Unlock()
	p.history.learnCounters(open...)
	return slices.SortedFunc(maps.Values(p.history.counters), func(a, b catalogCounters) int { return cmp.Compare(a.Catalog, b.Catalog) })
}

// logbook is what a gateway keeps of the marks in its own directory. When all partitions are restored together,
// none knows better than another, but clients still have handles of the objects that were lost.
type logbook struct {
	Pool      string            `json:"pool"`
	Positions map[ID]position   `json:"positions"`
	Counters  []catalogCounters `json:"counters"`
}

// Logbook returns what Options.Logbook should be at the next start.
func (p *Pool) Logbook() []byte {
	book := logbook{Pool: p.Config().Pool, Positions: map[ID]position{}, Counters: p.currentCounters()}
	p.history.mu.Lock()
	defer p.history.mu.Unlock()
	for _, part := range p.Partitions() {
		book.Positions[part.ID] = max(part.past.had, p.history.logged[part.ID])
	}
	encoded, _ := json.Marshal(book) // it has only numbers and a string
	return encoded
}

// openLogbook runs before any partition is read. It ignores a logbook that cannot be read, since a gateway may start without one too.
func (p *Pool) openLogbook(config *Config) {
	p.history.began = time.Now()
	var book logbook
	if json.Unmarshal(p.opts.Logbook, &book) == nil && book.Pool == config.Pool {
		p.history.logged = book.Positions
		p.history.learnCounters(book.Counters...)
	}
}

// consultLogbook raises the floors of a partition's catalogs if it is behind what this gateway last saw. It needs history.mu.
func (p *Partition) consultLogbook(found *mark) {
	h := &p.pool.history
	if found.lacks(h.logged[p.ID]) {
		p.pool.opts.Log.Warn("partition is older than when this gateway last ran; the object numbers given out since are skipped",
			"partition", p.Name(), "as of", found.at.time())
		h.learnCounters(h.floorsAfterRestore(p.pool.Config().CatalogsOn(p.ID))...)
	}
	delete(h.logged, p.ID)
}

// floorsAfterRestore needs history.mu.
func (h *history) floorsAfterRestore(catalogs []xref.CatalogID) (raised []catalogCounters) {
	for _, id := range catalogs {
		known := h.counters[id]
		known.Catalog = id
		raised = append(raised, known.afterRestore())
	}
	return raised
}
