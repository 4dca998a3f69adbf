// Package fsck checks a pool, repairs it, and rescues what is left of one.
//
// A check can run while clients work. Every change of a name moves its object's
// ctime, so an object that changed since the pass began is not judged by it.
// Repair removes nothing that holds data: what has lost its place goes to lost+found.
package fsck

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
	"nfsquared/internal/safetext"
	"nfsquared/internal/stored"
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
	Repair bool `json:"repair"`
}

// One repair can uncover the next: a table, then its entries, then their counts.
const maxPasses = 8

// Check checks a pool. The error is of the check itself, not of the pool.
func Check(ctx context.Context, e *engine.Engine, opts Options, progress jobs.Report) (Report, error) {
	report := Report{Problems: []Problem{}}
	for n := 1; ; n++ {
		p := &pass{
			ctx: ctx, engine: e, repair: opts.Repair && n < maxPasses, progress: progress, began: catalog.Now(), afterRepairs: n > 1,
			tally: tally{}, dangling: map[xref.Ref]danglingEntry{}, byPath: map[backendFile]bool{},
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
	ctx          context.Context
	engine       *engine.Engine
	repair       bool
	progress     jobs.Report
	began        catalog.Time
	afterRepairs bool

	catalogs     []*catalog.Catalog // those that can be read
	partial      bool               // some metadata cannot, so a name that was not seen may exist
	tally        tally
	dangling     map[xref.Ref]danglingEntry
	byPath       map[backendFile]bool // pieces that lie in the data directory under another object's name
	lostAndFound xref.Ref
	objects      uint64
	expected     uint64

	mu                       sync.Mutex // guards the fields below
	problems                 []Problem
	repaired, left, changing int
}

func (p *pass) op() *catalog.Op { return &catalog.Op{Ctx: p.ctx} }

func (p *pass) run() error {
	for _, step := range []func() error{p.checkStored, p.checkObjects, p.checkOrphans, p.checkDangling, p.checkNames, p.checkBooks} {
		if err := step(); err != nil {
			return err
		}
	}
	return p.ctx.Err()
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
	if p.repair && mend != nil {
		err := mend()
		if problem.Repaired = err == nil; err != nil {
			problem.Detail += safetext.Name(fmt.Sprintf("; the repair failed: %v", err))
		}
	}
	p.add(problem)
}

func (p *pass) add(problem Problem) {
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
	now, err := p.engine.Catalogs.Record(p.op(), r.Ref)
	// A ctime in the future comes from a clock that was set back, not from a change.
	if err == nil && now != nil && now.Ctime == r.Ctime && (r.Ctime < p.began || r.Ctime > catalog.Now()) {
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

// checkStored reads the labels and every file of every catalog.
func (p *pass) checkStored() error {
	p.tell("reading the catalogs")
	for _, part := range p.engine.Pool.Partitions() {
		if trouble := part.Trouble(); trouble != nil {
			p.found(Unavailable, "", fmt.Sprintf("%s is down, so what lies on it was not checked: %v", part.Name(), trouble), nil)
		} else if err := part.CheckLabel(p.ctx, p.repair); errors.Is(err, stored.ErrDamaged) {
			p.add(Problem{Kind: Checksum, Detail: safetext.Name(err.Error()), Repaired: p.repair})
		} else if err != nil {
			return err
		}
	}
	for _, c := range p.engine.Catalogs.All() {
		if !c.Reachable() {
			p.partial = true
			continue
		}
		err := c.Verify(p.ctx, p.repair, p.noteDamage)
		switch {
		case p.ctx.Err() != nil:
			return p.ctx.Err()
		case errors.Is(err, stored.ErrDamaged):
			p.noteDamage(catalog.Damage{Err: err})
		case err != nil:
			p.partial = true
			p.found(Unavailable, "", fmt.Sprintf("catalog %d was not checked: %v", c.ID, err), nil)
		default:
			p.catalogs, p.expected = append(p.catalogs, c), p.expected+uint64(max(c.Stats().Objects, 0))
		}
	}
	return nil
}

func (p *pass) noteDamage(d catalog.Damage) {
	detail := d.Err.Error()
	switch {
	case !d.Salvaged:
		p.partial = p.partial || !d.Whole
	case d.Whole:
		detail += "; written anew from a good copy"
	default:
		detail += "; what passes its checksums was kept"
	}
	p.add(Problem{Kind: Checksum, Detail: safetext.Name(detail), Repaired: d.Salvaged})
}

func (p *pass) checkBooks() error {
	p.tell("checking the sums")
	for _, c := range p.catalogs {
		wrong, err := c.Audit(p.op(), p.repair)
		if errors.Is(err, catalog.ErrBusy) {
			p.skip()
			err = nil
		}
		for _, what := range wrong {
			p.add(Problem{Kind: Accounting, Detail: safetext.Name(fmt.Sprintf("catalog %d: %s", c.ID, what)), Repaired: p.repair && err == nil})
		}
		// What looks unused after a salvage may be the only copy of what was lost.
		if err == nil && p.repair && p.repaired+p.left == 0 && !p.afterRepairs {
			err = c.Sweep(p.op())
		}
		if err != nil && !errors.Is(err, stored.ErrDamaged) {
			return err
		}
	}
	return nil
}
