package content

import (
	"slices"
	"sort"
	"sync"

	"nfsquared/internal/cache"
	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// ZFS reports a file's blocks only once it has synced them, seconds after a COMMIT. So a piece is charged what its
// server reports, but never less than the blocks that it is known to have been given. Compression earns no credit.

// footprints knows which blocks were written to each piece since its file was last settled.
type footprints struct {
	mu      sync.Mutex                        // guards every footprint
	written *cache.Cache[pieceKey, footprint] // bounded, since a file that is removed is never settled
	late    sync.Map                          // the pool.IDs of partitions that have reported far too little
}

type pieceKey struct {
	file   xref.Ref
	serial uint32
}

type footprint struct {
	before   uint64        // what the piece was charged
	end      uint64        // of the file then; no block past it existed
	blocks   layout.Ranges // written since: sorted, and apart from each other
	all, new uint64        // their bytes, and those of them past end
}

// maxExtents bounds one footprint. What is scattered more finely counts once the server reports it.
const maxExtents = 1 << 14

func newFootprints() *footprints {
	return &footprints{written: cache.New(16<<20, func(_ pieceKey, f footprint) int { return 128 + 16*cap(f.blocks) })}
}

// least is a lower bound, since a write within the file may or may not have filled a hole.
func (f footprint) least() uint64 { return max(f.before+f.new, f.all) }

func (f *footprint) add(run layout.Range) {
	run = layout.Range{From: run.From &^ (block - 1), To: wholeBlocks(run.To)}
	from := sort.Search(len(f.blocks), func(i int) bool { return f.blocks[i].To >= run.From })
	to := sort.Search(len(f.blocks), func(i int) bool { return f.blocks[i].From > run.To })
	if from == to && len(f.blocks) == maxExtents {
		return
	}
	past := func(r layout.Range) uint64 { return max(r.To, f.end) - max(r.From, f.end) }
	for _, known := range f.blocks[from:to] {
		f.all, f.new = f.all-(known.To-known.From), f.new-past(known)
		run = layout.Range{From: min(run.From, known.From), To: max(run.To, known.To)}
	}
	f.all, f.new, f.blocks = f.all+run.To-run.From, f.new+past(run), slices.Replace(f.blocks, from, to, run)
}

// wrote notes a write that has reached a piece, before the record has its new size. It returns the least that the piece takes now.
func (fs *footprints) wrote(r *catalog.Record, p layout.Piece, where layout.Range) uint64 {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	key := pieceKey{r.Ref, p.Serial}
	f, known := fs.written.Get(key)
	if !known {
		f = footprint{before: p.Bytes, end: wholeBlocks(r.Size)}
	}
	for run := range p.Runs(where) {
		f.add(run)
	}
	fs.written.Put(key, f)
	return f.least()
}

// forget is called when a file is marked as being written. It may have been cut, or written by another gateway.
func (fs *footprints) forget(r *catalog.Record) {
	for _, p := range r.Layout {
		fs.written.Delete(pieceKey{r.Ref, p.Serial})
	}
}

// settled returns what a piece of a lagging file is to be charged, now that its server reports some bytes and a length.
func (fs *footprints) settled(r *catalog.Record, p layout.Piece, reported, length uint64) uint64 {
	if _, late := fs.late.Load(p.Partition); r.Resizing && !late {
		return reported // only the server knows whether what was cut off was a hole
	}
	least := p.Bytes
	if f, known := fs.written.Get(pieceKey{r.Ref, p.Serial}); known && r.Writing != 0 {
		least = max(least, f.least())
	}
	return fs.atLeast(p.Partition, reported, min(least, wholeBlocks(length)))
}

// atLeast returns the larger of what a server reports and what is known, and remembers a server that is far off.
func (fs *footprints) atLeast(on pool.ID, reported, known uint64) uint64 {
	if reported+block < known/2 {
		fs.late.Store(on, true)
	}
	return max(reported, known)
}
