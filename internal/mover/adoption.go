package mover

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
	"nfsquared/internal/keylock"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// An adoption builds its tree out of clients' sight, and one last change gives
// it its name. So nothing can rename or remove a file that a resumed adoption
// would then take in a second time. The pool remembers what was adopted, for the same reason.
//
// A job that a crash cut short goes on with its tree. After one that was cancelled or
// failed the files are still their owners' to change, so the next job starts over.

// AdoptRequest asks for a tree on a partition's export to become part of the pool where it lies.
type AdoptRequest struct {
	Partition string        `json:"partition"`
	Source    safetext.Name `json:"source"` // within the export
	Path      safetext.Name `json:"path"`
	DryRun    bool          `json:"dry_run,omitempty"`
}

// AdoptJob is a checked AdoptRequest.
type AdoptJob struct {
	Partition pool.ID       `json:"partition"`
	Source    safetext.Name `json:"source"`
	Dir       xref.Ref      `json:"dir"`
	Name      safetext.Name `json:"name"`
	DryRun    bool          `json:"dry_run,omitempty"`
	Abandoned xref.Ref      `json:"abandoned,omitempty"` // the tree that an earlier job left
}

func (r AdoptRequest) String() string {
	return fmt.Sprintf("adopt %s:%s as %s", r.Partition, r.Source, r.Path)
}

// Adopted counts what a tree holds. A file with several names counts once for each.
type Adopted struct {
	DryRun      bool   `json:"dry_run"`
	Files       uint64 `json:"files"`
	Directories uint64 `json:"directories"`
	Others      uint64 `json:"others"` // symlinks and special files
	Bytes       uint64 `json:"bytes"`
	// Failed counts what the backend identity may not read and write. Failures has the first of them.
	Failed   uint64    `json:"failed"`
	Failures []Failure `json:"failures"`
}

// adoption is an entry in the pool's settings.
type adoption struct {
	Partition pool.ID       `json:"partition"`
	Source    safetext.Name `json:"source"`
	Dir       xref.Ref      `json:"dir,omitempty"`
	Name      safetext.Name `json:"name,omitempty"`
	// Until it is done: the tree, and a directory that holds its files with several names, by inode.
	Tree  xref.Ref `json:"tree,omitempty"`
	Links xref.Ref `json:"links,omitempty"`
}

const adoptionSetting = engine.AdoptionSetting

// adopting is held by the job that works on a source.
var adopting keylock.Set[source]

type source struct {
	part *pool.Partition
	dir  safetext.Name
}

func (s source) busy(ctx context.Context) bool {
	ctx, cancel := context.WithCancel(ctx)
	cancel() // a free lock is still given
	held, err := adopting.Lock(ctx, s)
	if err == nil {
		held.Unlock()
	}
	return err != nil
}

func (m Mover) adoptions() (all []adoption, err error) {
	err = m.Pool.Config().Setting(adoptionSetting, &all)
	return all, err
}

func (a adoption) is(job AdoptJob) bool {
	return a.Partition == job.Partition && a.Source == job.Source
}

func (a adoption) goesTo(job AdoptJob) bool { return a.Dir == job.Dir && a.Name == job.Name }

func (a adoption) refusal() error {
	return fmt.Errorf("%s was adopted already, and its files belong to the pool; adopt only directories beside it", "/"+a.Source)
}

// stage is how far an adoption has got.
type stage int

const (
	unbegun stage = iota
	hidden
	published
)

func (m Mover) stageOf(ctx context.Context, a adoption) (stage, error) {
	if a.Tree == 0 {
		return published, nil
	}
	tree, err := m.Catalogs.Record(&catalog.Op{Ctx: ctx}, a.Tree)
	switch {
	case tree == nil:
		return unbegun, err
	case tree.Parent == tree.Ref:
		return hidden, nil
	}
	return published, nil
}

func contains(outer, inner safetext.Name) bool {
	return outer == "" || strings.HasPrefix(string(inner)+"/", string(outer)+"/")
}

// clash says why a tree cannot be adopted beside the others.
func clash(all []adoption, job AdoptJob) error {
	for _, a := range all {
		switch {
		case a.Partition != job.Partition || !contains(a.Source, job.Source) && !contains(job.Source, a.Source):
		case a.Tree == 0:
			return a.refusal()
		case !a.is(job):
			return fmt.Errorf("it overlaps %s, whose adoption is not finished; run that again", "/"+a.Source)
		}
	}
	return nil
}

func (m Mover) checkNoAdoption(ctx context.Context, id pool.ID) error {
	all, err := m.adoptions()
	for _, a := range all {
		if a.Partition != id {
			continue
		}
		if at, err := m.stageOf(ctx, a); err != nil {
			return err
		} else if at == hidden {
			return fmt.Errorf("the adoption of %s:%s is not finished; run it again first", m.Pool.NameOf(id), "/"+a.Source)
		}
	}
	return err
}

// Adopt runs the job.
func (m Mover) Adopt(ctx context.Context, job AdoptJob, report jobs.Report) (counted Adopted, err error) {
	part, err := m.Pool.Partition(job.Partition)
	if err != nil {
		return counted, err
	}
	if !job.DryRun {
		held, err := adopting.Lock(ctx, source{part, job.Source})
		if err != nil {
			return counted, err
		}
		defer held.Unlock()
	}
	in := &intake{crew: m.newCrew(ctx, 0, report), part: part}
	in.progress.Bytes = false
	all, err := m.adoptions()
	at := unbegun
	if i := slices.IndexFunc(all, func(a adoption) bool { return a.is(job) }); i >= 0 {
		in.adoption = all[i]
		err = in.persist(func(*catalog.Op) (err error) { at, err = m.stageOf(ctx, in.adoption); return err })
	}
	switch {
	case err != nil:
	case at == published && !in.goesTo(job):
		err = in.refusal()
	case at != published:
		if counted, err = in.survey(string(job.Source)); err == nil && at == unbegun { // a begun tree is partly charged
			err = in.checkCapacity()
		}
		if err == nil && !job.DryRun {
			err = in.carryOut(job, at)
		}
	}
	if counted.DryRun = job.DryRun; err != nil || job.DryRun {
		return counted, err
	}
	// The tree is the pool's now, even if the job is stopped before it has noted that.
	if err := in.remember(job, 0, 0); ctx.Err() == nil {
		return counted, err
	}
	return counted, nil
}

func (in *intake) remember(job AdoptJob, tree, links xref.Ref) error {
	in.adoption = adoption{job.Partition, job.Source, job.Dir, job.Name, tree, links}
	return in.persist(func(*catalog.Op) error {
		return in.Pool.Update(in.ctx, func(c *pool.Config) error {
			var all []adoption
			if err := c.Setting(adoptionSetting, &all); err != nil {
				return err
			}
			all = slices.DeleteFunc(all, func(old adoption) bool { return old.is(job) || c.Member(old.Partition).Role == pool.Retired })
			if err := clash(all, job); err != nil {
				return err
			}
			if m := c.Member(job.Partition); tree != 0 && (m.Role == pool.Draining || m.Role == pool.Retired) {
				return fmt.Errorf("%s is being drained", m.Name)
			}
			return c.SetSetting(adoptionSetting, append(all, in.adoption))
		})
	})
}

func (in *intake) carryOut(job AdoptJob, at stage) error {
	if at == hidden && (in.Tree == job.Abandoned || !in.goesTo(job)) {
		if err := in.discard(); err != nil {
			return err
		}
		at = unbegun
	}
	if at == unbegun {
		if err := in.begin(job); err != nil {
			return err
		}
	}
	if dir, _ := in.object(job.Dir); dir != nil {
		in.copies = in.Placer.ShapeOf(dir.Shape, placer.Decision{}).Copies
	}
	links, err := in.object(in.Links)
	if err == nil && links != nil { // it goes only once the tree is whole
		if err = in.takeTree(string(job.Source)); err == nil {
			err = in.dropLinks()
		}
	}
	if err != nil {
		return err
	}
	return in.persist(func(op *catalog.Op) error {
		if at, err := in.stageOf(in.ctx, in.adoption); err != nil || at == published { // by a try whose answer was lost
			return err
		}
		old, err := in.vacancy(in.ctx, job)
		steps := []catalog.Step{
			{Action: catalog.SetEntry, Dir: job.Dir, Name: string(job.Name), Old: old, Ref: in.Tree, Kind: xref.Directory},
			{Action: catalog.Move, Ref: in.Tree, Dir: job.Dir, Name: string(job.Name)},
		}
		if old != 0 {
			steps = append(steps, catalog.Step{Action: catalog.Unlink, Ref: old})
		}
		if err == nil {
			_, err = in.Catalogs.Execute(op, 0, steps...)
		}
		in.Placer.PathsChanged()
		return err
	})
}

// begin makes the two directories, each its own parent. If the pool never gets to remember them, they stay empty.
func (in *intake) begin(job AdoptJob) error {
	home := in.Pool.Config().CatalogOn(job.Partition)
	if home == 0 || in.part.Client().NeverSyncs() {
		home = job.Dir.Home()
	}
	if in.Pool.Team() != nil { // this catalog and the job change gateways together
		home = pool.RootCatalog
	}
	c, err := in.Catalogs.Get(home)
	if err != nil {
		return err
	}
	var tree, links xref.Ref
	err = in.persist(func(op *catalog.Op) error {
		return c.Current().Update(op, func(tx *catalog.Txn) error {
			for _, ref := range []*xref.Ref{&tree, &links} {
				r := catalog.NewRecord(tx.NewRef(), xref.Directory, 0o700)
				*ref, r.Parent, r.Name = r.Ref, r.Ref, "(being adopted)"
				tx.Put(nil, r)
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	return in.remember(job, tree, links)
}
