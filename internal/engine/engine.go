// Package engine puts the layers of an open pool together, and takes them apart in order.
package engine

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/index"
	"nfsquared/internal/namespace"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/volume"
	"nfsquared/placement"
)

// DefaultCache is the memory for caches unless another figure is given.
const DefaultCache = 192 << 20

// minCache is what the catalogs take however little they are given. A smaller figure most likely lacks its unit.
const minCache = 1 << 20

// CheckCache says why a figure will not do for Options.Cache. 0 stands for DefaultCache.
func CheckCache(bytes int64) error {
	if bytes != 0 && bytes < minCache {
		return errors.New("it must be at least 1 MiB and under 8 EiB; give it with a unit, like 512M")
	}
	return nil
}

// maxIndexMemory bounds the index's share, much of which Badger allocates at once.
const maxIndexMemory = 1 << 30

// Options say how to open a pool.
type Options struct {
	Pool pool.Options
	// IndexDir holds the index. If it is empty, a temporary directory does.
	IndexDir string
	Cache    int64
	Policy   placement.Policy
	Site     string
	Linger   time.Duration // see content.Options
}

// Engine is an open pool.
type Engine struct {
	Pool     *pool.Pool
	Catalogs *catalog.Set
	Content  *content.Store
	Placer   *placer.Placer
	FS       *namespace.FS
	Volumes  *volume.Set
	Log      *slog.Logger

	index       *index.Index
	temporary   string
	stopResting func()
}

// Open opens a pool. Its catalogs go on opening in the background.
func Open(ctx context.Context, opts Options) (_ *Engine, err error) {
	if opts.Cache == 0 {
		opts.Cache = DefaultCache
	}
	e := &Engine{Log: opts.Pool.Log}
	if opts.IndexDir == "" {
		if e.temporary, err = os.MkdirTemp("", "nfsq-index-"); err != nil {
			opts.IndexDir = filepath.Join(os.DevNull, "index") // cannot be made, so the index stays in memory
		} else {
			opts.IndexDir = e.temporary
		}
	}
	e.index = index.Open(opts.IndexDir, min(opts.Cache/3, maxIndexMemory), e.Log)
	opts.Pool.Format = catalog.Format
	if e.Pool, err = pool.Open(ctx, opts.Pool); err != nil {
		_ = e.closeIndex()
		return nil, err
	}
	e.Catalogs = catalog.Open(e.Pool, e.index, int(opts.Cache-opts.Cache/3), e.Log)
	e.Placer = placer.New(e.Pool, e.Catalogs, placer.Options{Default: opts.Policy, Site: opts.Site, Log: e.Log})
	e.Content = content.Open(e.Pool, e.Catalogs, content.Options{Placer: e.Placer, Linger: opts.Linger, Log: e.Log})
	e.FS = namespace.New(e.Pool, e.Catalogs, e.Content, e.Placer)
	e.Volumes = volume.New(e.Pool, e.Catalogs, e.FS, e.Placer)
	life, end := context.WithCancel(context.Background())
	var resting sync.WaitGroup
	resting.Go(func() { e.restWhenIdle(life, opts.Cache > DefaultCache) })
	e.stopResting = func() { end(); resting.Wait() }
	return e, nil
}

// Close stops the pool. Until ctx ends it puts things in order, so that the
// next start has nothing to recover; nothing is lost if it does not get that far.
// With a ctx that has already ended it writes nothing, as in a crash.
func (e *Engine) Close(ctx context.Context) error { return e.close(ctx, ctx.Err() == nil) }

// Leave is Close for a gateway whose team goes on, and keeps the partitions.
func (e *Engine) Leave(ctx context.Context) error { return e.close(ctx, false) }

func (e *Engine) close(ctx context.Context, release bool) error {
	e.stopResting()
	settling, cancel := ctx, context.CancelFunc(func() {})
	if deadline, ok := ctx.Deadline(); ok { // leave the checkpoints their share
		settling, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
	}
	defer cancel()
	e.Content.Close(settling)
	e.Catalogs.Close(ctx)
	e.Pool.FlushMarks(ctx)
	e.Pool.Close(release)
	return e.closeIndex()
}

func (e *Engine) closeIndex() error {
	e.index.Close()
	return os.RemoveAll(e.temporary)
}

// IndexTrouble returns why the index cannot use its disk, or nil.
func (e *Engine) IndexTrouble() error { return e.index.Trouble() }
