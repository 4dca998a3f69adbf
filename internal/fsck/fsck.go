// Package fsck checks a pool and repairs it.
//
// A check can run while clients work. Every change of a name moves its object's
// ctime, so an object that changed since the pass began is not judged by it.
// Repair removes nothing that holds data: what has lost its place goes to lost+found.
// While any part of the pool cannot be read, it mends only stored files.
package fsck

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// Kind classifies a problem.
type Kind string

// The kinds of problem.
const (
	Unavailable Kind = "unavailable" // a partition or catalog could not be checked
	Checksum    Kind = "checksum"
	Reference   Kind = "reference" // an entry does not match what it refers to
	LinkCount   Kind = "link-count"
	Parent      Kind = "parent"
	Unreachable Kind = "unreachable"
	Missing     Kind = "missing" // a backend file is gone, or has the wrong size
	Orphan      Kind = "orphan"  // a backend file belongs to no object
	Accounting  Kind = "accounting"
	Outdated    Kind = "outdated" // a file's bytes have gone back in time with their partition
)

// Problem is one thing that is wrong.
type Problem struct {
	Kind     Kind          `json:"kind"`
	Path     safetext.Name `json:"path,omitempty"` // in the pool, as far as it is known
	Detail   safetext.Name `json:"detail"`
	Repaired bool          `json:"repaired"`
}

// Report is the outcome of a check.
type Report struct {
	Objects  uint64    `json:"objects"`
	Found    int       `json:"found"`
	Left     int       `json:"left"`     // those that are still there
	Problems []Problem `json:"problems"` // the first MaxListed
	// Changing counts the objects and catalogs that clients changed meanwhile, and that were not judged.
	Changing int `json:"changing"`
}

// MaxListed bounds the problems in a report.
const MaxListed = 10_000

// Options say what a check does.
type Options struct {
	Repair   bool          `json:"repair"`
	Patience time.Duration `json:"-"` // see NewReader

	onRepair func(Problem) // hears of every repair, however many there are
}

// One repair can uncover the next: a table, then its entries, then their counts.
const maxPasses = 8

// clockMargin allows for the clock of a gateway that comes to own a catalog during a pass.
const clockMargin = time.Minute

// Check checks a pool. The error is of the check itself, not of the pool.
func Check(ctx context.Context, e *engine.Engine, opts Options, progress jobs.Report) (Report, error) {
	report := Report{Problems: []Problem{}}
	bereft := map[xref.Ref]bool{}
	for n := 1; ; n++ {
		started := time.Now()
		began, latest := e.Catalogs.Refresh(ctx)
		p := &pass{
			Reader: NewReader(ctx, e, opts.Patience), repair: opts.Repair && n < maxPasses, progress: progress, onRepair: opts.onRepair,
			began: began, ahead: latest - began, started: started, afterRepairs: n > 1, tally: tally{}, bereft: bereft, dangling: map[xref.Ref]bool{},
			lostAndFound: map[xref.Ref]xref.Ref{}, books: books{misfiled: map[xref.Ref]misfiled{}},
		}
		if e.Pool.Team() != nil {
			p.ahead += catalog.Time(clockMargin)
		}
		err := p.run()
		// A pass that repaired something is followed by another, which finds again what is left.
		last := err != nil || p.repaired == 0
		for _, problem := range p.problems {
			if (last || problem.Repaired) && len(report.Problems) < MaxListed {
				report.Problems = append(report.Problems, problem)
			}
		}
		if report.Found += p.repaired; last {
			report.Objects, report.Left, report.Changing = p.objects, p.left, p.changing
			report.Found += p.left
			return report, err
		}
	}
}

// pass is one look at everything.
type pass struct {
	*Reader
	repair       bool
	progress     jobs.Report
	onRepair     func(Problem)
	began        catalog.Time // on the slowest of the gateways' clocks
	ahead        catalog.Time // how far another's may be ahead of this one's
	started      time.Time    // on this one's, and on the monotonic clock too
	afterRepairs bool

	catalogs     []xref.CatalogID // those that can be read
	tally        tally
	bereft       map[xref.Ref]bool     // directories that have lost entries, over all passes
	dangling     map[xref.Ref]bool     // objects that have an entry and no record, until they get one
	lostAndFound map[xref.Ref]xref.Ref // by the root of its volume
	books        books
	objects      uint64
	expected     uint64

	mu                       sync.Mutex // guards the fields below
	unread                   error      // why something was not seen; a name that seems to be missing may be there
	problems                 []Problem
	repaired, left, changing int
}

func (p *pass) run() error {
	for _, step := range []func() error{p.checkStored, p.checkRoots, p.checkObjects, p.checkStrays, p.checkNames, p.checkAllocations, p.checkBooks} {
		if err := step(); err != nil || p.ctx.Err() != nil {
			return cmp.Or(p.ctx.Err(), err)
		}
	}
	if p.unread != nil && p.left == 0 {
		p.found(Unavailable, "", fmt.Sprintf("not everything was checked: %v", p.unread), nil)
	}
	return p.ctx.Err()
}

// missed notes that something could not be read.
func (p *pass) missed(why error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.unread = cmp.Or(p.unread, why)
}

// orMissed is missed for an error that is of the pool's state. It returns any other.
func (p *pass) orMissed(err error) error {
	if Unreadable(err) {
		p.missed(err)
		return nil
	}
	return err
}

func (p *pass) partial() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.unread != nil
}

func (p *pass) tell(note string) {
	if p.progress != nil {
		p.progress(jobs.Progress{Done: p.objects, Total: max(p.expected, p.objects), Note: note})
	}
}

// errChanged says that a client changed the ground of a repair.
var errChanged = errors.New("it changed meanwhile")

// found records a problem, and repairs it if asked to and if there is a way.
func (p *pass) found(kind Kind, path, detail string, mend func() error) {
	problem := Problem{Kind: kind, Path: safetext.Name(path), Detail: safetext.Name(detail)}
	switch {
	case !p.repair || mend == nil:
	case p.partial():
		problem.Detail += "; it is left alone until the whole pool can be read"
	default:
		err := mend()
		if problem.Repaired = err == nil; err != nil {
			problem.Detail += safetext.Name(fmt.Sprintf("; the repair failed: %v", err))
		}
	}
	p.add(problem)
}

func (p *pass) add(problem Problem) {
	if problem.Repaired && p.onRepair != nil {
		p.onRepair(problem)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if problem.Repaired {
		p.repaired++
	} else {
		p.left++
	}
	if len(p.problems) < MaxListed {
		p.problems = append(p.problems, problem)
	}
}

// steady reports whether an object is as it was when the pass began, and counts it if not.
func (p *pass) steady(r *catalog.Record) bool {
	now, _ := p.record(r.Ref)
	// While the clock is behind where it was, a change cannot be told by its time.
	setBack := time.Since(p.started)-time.Now().Round(0).Sub(p.started.Round(0)) > time.Second
	// A ctime in the future comes from a clock that was set back before, not from a change.
	if now != nil && now.Ctime == r.Ctime && !setBack && (r.Ctime < p.began || r.Ctime > catalog.Now()+p.ahead) {
		return true
	}
	p.skip()
	return false
}

func (p *pass) skip() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.changing++
}
