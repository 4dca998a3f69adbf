// Package rescue copies a pool's tree into a local directory, from whatever
// partitions are left. It writes nothing to them.
//
// First comes all that hangs from a volume's root. Then lost+found gets the objects
// whose directory is lost, and last the backend files whose records are.
// Beyond the engine's caches it keeps one bit for each object.
package rescue

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/fsck"
	"nfsquared/internal/jobs"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// DefaultPrefix has links lead to /P1, /P2 and so on.
const DefaultPrefix = "/P"

// Options say what a rescue writes, and where.
type Options struct {
	Out string // a directory that is empty, or not there yet
	// Links writes a symbolic link to its backend file in place of a file's bytes.
	// Prefix and a partition's number say where that partition is mounted.
	Links  bool
	Prefix string

	Patience time.Duration // see fsck.NewReader
	// These are called one at a time, if they are set.
	OnLoss   func(Loss)
	Progress jobs.Report
}

// Loss is something that did not come out, or not as it was.
type Loss struct {
	Path   safetext.Name `json:"path,omitempty"` // in the pool, as far as it is known
	Detail safetext.Name `json:"detail"`
}

// Mount is where links expect a partition.
type Mount struct {
	URL string `json:"url"`
	At  string `json:"at"`
}

// Report is the outcome of a rescue.
type Report struct {
	Directories uint64  `json:"directories"`
	Files       uint64  `json:"files"` // those that were copied
	Bytes       uint64  `json:"bytes"` // their sizes
	Links       uint64  `json:"links"` // files that became links
	Others      uint64  `json:"others"`
	Lost        int     `json:"lost"`
	Losses      []Loss  `json:"losses"` // the first fsck.MaxListed
	Mounts      []Mount `json:"mounts,omitempty"`
}

const parallelFiles = 8

type rescue struct {
	ctx    context.Context
	abort  context.CancelCauseFunc
	engine *engine.Engine
	reader *fsck.Reader
	opts   Options
	out    *output

	catalogs     []xref.CatalogID // those that can be read
	saved        refSet
	copiers      *semaphore.Weighted
	standIns     map[pool.ID]xref.Ref
	lostAndFound *folder

	mu     sync.Mutex // guards report, and the calls of opts' functions
	report Report
}

// Run rescues a pool. The error is of the rescue itself, not of the pool.
func Run(ctx context.Context, source fsck.Source, opts Options) (Report, error) {
	if err := checkEmpty(opts.Out); err != nil {
		return Report{}, err
	}
	r := &rescue{
		opts: opts, saved: refSet{}, copiers: semaphore.NewWeighted(parallelFiles), standIns: map[pool.ID]xref.Ref{},
		report: Report{Losses: []Loss{}},
	}
	err := source.With(ctx, false, func(e *engine.Engine) (err error) {
		if r.out, err = openOutput(opts.Out); err != nil {
			return err
		}
		r.ctx, r.abort = context.WithCancelCause(ctx)
		defer r.abort(nil)
		r.engine, r.reader = e, fsck.NewReader(r.ctx, e, opts.Patience)
		r.run()
		return errors.Join(context.Cause(r.ctx), r.out.close())
	})
	return r.report, err
}

func (r *rescue) run() {
	r.openCatalogs()
	root, top := r.saveVolumes(), &place{name: catalog.RootName}
	r.saveUnreached()
	r.saveStrays()
	if r.lostAndFound != nil {
		r.lostAndFound.close()
	}
	r.check(top, r.out.dropFirstNames())
	if root != nil && r.ctx.Err() == nil {
		r.check(top, r.out.top.setAttributes(".", root))
	}
}

// openCatalogs salvages, in memory, what is damaged.
func (r *rescue) openCatalogs() {
	for _, part := range r.engine.Pool.Partitions() {
		if !r.reader.Up(part.ID) {
			r.lose("", "%s is down: %v", part.Name(), part.Trouble())
		}
		if relapse, wentBack := part.Relapse(); wentBack {
			r.lose("", "%s has gone back to %s, as from a backup; what has no copy elsewhere lacks the changes since", part.Name(), relapse.When())
		}
		if r.opts.Links {
			r.report.Mounts = append(r.report.Mounts, Mount{part.Client().Address().String(), r.mountOf(part.ID)})
		}
	}
	if r.engine.Pool.MayBeOutOfDate() {
		r.lose("", "too few partitions answer to tell whether these are current; the ones that are down may hold later changes")
	}
	for _, c := range r.engine.Catalogs.All() {
		err := r.reader.OnCatalog(c.ID, func(op *catalog.Op, c *catalog.Catalog) error {
			return c.Verify(op.Ctx, true, func(d catalog.Damage) {
				if !d.Whole {
					r.lose("", "%v; what passes its checksums was used", d.Err)
				}
			})
		})
		if err == nil {
			r.catalogs = append(r.catalogs, c.ID)
		} else if !errors.Is(err, pool.ErrDown) || c.Up() {
			r.lose("", "catalog %d cannot be read: %v", c.ID, err)
		}
	}
}

func (r *rescue) mountOf(id pool.ID) string { return fmt.Sprintf("%s%d", r.opts.Prefix, id) }

func (r *rescue) lose(path, format string, args ...any) {
	if r.ctx.Err() != nil {
		return // whatever fails now says nothing of the pool
	}
	loss := Loss{safetext.Name(path), safetext.Name(fmt.Sprintf(format, args...))}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.report.Lost++; r.report.Lost <= fsck.MaxListed {
		r.report.Losses = append(r.report.Losses, loss)
	}
	if r.opts.OnLoss != nil {
		r.opts.OnLoss(loss)
	}
}

// check reports whether a step went well. If the output takes nothing more, it ends the rescue.
func (r *rescue) check(at *place, err error) bool {
	if local, ok := errors.AsType[*outputError](err); ok && local.fatal() {
		r.abort(fmt.Errorf("%s: %w; rescue into a directory with room that can be written", safetext.Name(r.opts.Out), err))
	} else if err != nil {
		r.lose(at.String(), "%v", err)
	}
	return err == nil
}

func (r *rescue) count(counter *uint64, n uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if *counter += n; r.opts.Progress != nil {
		r.opts.Progress(jobs.Progress{Done: r.report.Bytes, Bytes: true})
	}
}

// refSet holds a bit for each object.
type refSet map[xref.Ref]*[refsPerPage / 64]uint64

const refsPerPage = 4096

func (s refSet) bit(ref xref.Ref) (word *uint64, mask uint64) {
	key, i := xref.New(ref.Home(), ref.Seq()/refsPerPage), ref.Seq()%refsPerPage
	if s[key] == nil {
		s[key] = new([refsPerPage / 64]uint64)
	}
	return &s[key][i/64], 1 << (i % 64)
}

func (s refSet) has(ref xref.Ref) bool {
	word, mask := s.bit(ref)
	return *word&mask != 0
}

func (s refSet) add(ref xref.Ref) {
	word, mask := s.bit(ref)
	*word |= mask
}
