package mover

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
	"nfsquared/internal/keylock"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// An adoption builds its tree out of clients' sight, and one last change gives
// it its name. So nothing can rename or remove a file that a resumed adoption
// would then take in a second time. The pool remembers what was adopted, for the same reason.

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
	// Until it is done: the tree, and a directory that holds its files with several names, by inode.
	Tree  xref.Ref `json:"tree,omitempty"`
	Links xref.Ref `json:"links,omitempty"`
}

const adoptionSetting = engine.AdoptionSetting

// adopting lets one adoption at a time work on a partition.
var adopting keylock.Set[*pool.Partition]

func (m Mover) adoptions() (all []adoption, err error) {
	return all, m.Pool.Config().Setting(adoptionSetting, &all)
}

func (a adoption) is(job AdoptJob) bool {
	return a.Partition == job.Partition && a.Source == job.Source
}

func contains(outer, inner safetext.Name) bool {
	return outer == "" || strings.HasPrefix(string(inner)+"/", string(outer)+"/")
}

// clash says why a tree cannot be adopted beside the others.
func clash(all []adoption, job AdoptJob) error {
	for _, a := range all {
		if a.Partition == job.Partition && (contains(a.Source, job.Source) || contains(job.Source, a.Source)) && (a.Tree == 0 || !a.is(job)) {
			return fmt.Errorf("%s was adopted already, and its files belong to the pool", "/"+a.Source)
		}
	}
	return nil
}

func (m Mover) checkNoAdoption(part *pool.Partition) error {
	all, err := m.adoptions()
	for _, a := range all {
		if a.Partition == part.ID && a.Tree != 0 {
			return fmt.Errorf("the adoption of %s:%s is not finished; run it again first", part.Name(), "/"+a.Source)
		}
	}
	return err
}

// PlanAdopt checks a request.
func (m Mover) PlanAdopt(ctx context.Context, req AdoptRequest) (AdoptJob, error) {
	part, err := m.Pool.Named(req.Partition)
	if err != nil {
		return AdoptJob{}, err
	}
	above, name := path.Split(path.Clean("/" + string(req.Path)))
	job := AdoptJob{Partition: part.ID, Source: safetext.Name(path.Clean("/" + string(req.Source))[1:]), Name: safetext.Name(name), DryRun: req.DryRun}
	switch {
	case part.Member().Role == pool.Draining:
		return job, fmt.Errorf("%s is being drained", req.Partition)
	case !part.Up():
		return job, fmt.Errorf("%s: %w", req.Partition, pool.ErrDown)
	case job.Source != "" && contains(pool.Dir, job.Source):
		return job, fmt.Errorf("%s holds the pool's own files, and cannot be adopted", "/"+job.Source)
	case above == "/" || !stored.ValidName(name):
		return job, fmt.Errorf("%s cannot be made; name a new directory, such as /pool/old", req.Path)
	}
	if attr, err := part.Client().Stat(ctx, string(job.Source)); err != nil {
		return job, fmt.Errorf("%s:%s (a path within the export): %w", req.Partition, "/"+job.Source, err)
	} else if attr.Type != nfs3.TypeDir {
		return job, fmt.Errorf("%s:%s is not a directory", req.Partition, "/"+job.Source)
	}
	all, err := m.adoptions()
	if err == nil {
		err = clash(all, job)
	}
	if err != nil {
		return job, err
	}
	dir, err := m.Resolve(ctx, above)
	if err != nil {
		return job, err
	}
	if job.Dir = dir.Ref; dir.Within() != 0 {
		return job, fmt.Errorf("%s is in an allocation, and nothing can be adopted into one", req.Path)
	}
	_, err = m.vacancy(ctx, job)
	return job, err
}

// vacancy returns the empty directory that has the tree's name, if there is one.
func (m Mover) vacancy(ctx context.Context, job AdoptJob) (xref.Ref, error) {
	old, _, err := m.FS.Lookup(m.AsRoot(ctx), job.Dir, string(job.Name))
	switch {
	case errors.Is(err, syscall.ENOENT):
		return 0, nil
	case err != nil:
		return 0, fmt.Errorf("the directory for %s: %w", job.Name, err)
	case old.Kind != xref.Directory || old.Entries > 0 || old.IsAllocation():
		return 0, fmt.Errorf("%s exists already; adopt to a new or empty directory", safetext.Name(m.PathOf(ctx, old)))
	}
	return old.Ref, nil
}

// Adopt runs the job.
func (m Mover) Adopt(ctx context.Context, job AdoptJob, report jobs.Report) (counted Adopted, err error) {
	part, err := m.Pool.Partition(job.Partition)
	if err != nil {
		return counted, err
	}
	if !job.DryRun {
		held, err := adopting.Lock(ctx, part)
		if err != nil {
			return counted, err
		}
		defer held.Unlock()
	}
	in := &intake{crew: m.newCrew(ctx, 0, report), part: part}
	in.progress.Bytes = false
	all, err := m.adoptions()
	i := slices.IndexFunc(all, func(a adoption) bool { return a.is(job) })
	if i >= 0 {
		in.adoption = all[i]
	}
	published := false
	if err == nil && i >= 0 {
		published, err = in.published()
	}
	if err == nil && !published {
		if counted, err = in.survey(string(job.Source)); err == nil && !job.DryRun {
			err = in.carryOut(job)
		}
	}
	if counted.DryRun = job.DryRun; err != nil || job.DryRun {
		return counted, err
	}
	return counted, in.remember(job, adoption{Partition: job.Partition, Source: job.Source})
}

func (in *intake) published() (bool, error) {
	if in.Tree == 0 {
		return true, nil
	}
	tree, err := in.object(in.Tree)
	return tree != nil && tree.Parent != tree.Ref, err
}

func (in *intake) remember(job AdoptJob, a adoption) error {
	in.adoption = a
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
			return c.SetSetting(adoptionSetting, append(all, a))
		})
	})
}

func (in *intake) carryOut(job AdoptJob) error {
	if in.Tree == 0 {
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
	c, err := in.Catalogs.Get(home)
	if err != nil {
		return err
	}
	a := adoption{Partition: job.Partition, Source: job.Source}
	err = in.persist(func(op *catalog.Op) error {
		return c.Update(op, func(tx *catalog.Txn) error {
			for _, ref := range []*xref.Ref{&a.Tree, &a.Links} {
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
	return in.remember(job, a)
}
