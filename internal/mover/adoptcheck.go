package mover

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"syscall"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// This file has what an adoption checks before it begins.

// checkSource refuses what is no directory, and what lies within another partition, which could adopt it too.
func checkSource(ctx context.Context, part *pool.Partition, dir safetext.Name) error {
	if attr, err := part.Client().Stat(ctx, string(dir)); err != nil {
		return fmt.Errorf("%s:%s (a path within the export): %w", part.Name(), "/"+dir, err)
	} else if attr.Type != nfs3.TypeDir {
		return fmt.Errorf("%s:%s is not a directory", part.Name(), "/"+dir)
	}
	for above := path.Dir(string(dir)); above != "."; above = path.Dir(above) {
		if holdsLabel(ctx, part, above+"/"+pool.Dir) {
			return fmt.Errorf("%s:%s is another partition's export; adopt from that one", part.Name(), "/"+safetext.Name(above))
		}
	}
	return nil
}

// abandoned returns the tree of an earlier job for the same source, unless that job is running.
func (m Mover) abandoned(ctx context.Context, part *pool.Partition, job AdoptJob) (xref.Ref, error) {
	all, err := m.adoptions()
	if err == nil {
		err = clash(all, job)
	}
	i := slices.IndexFunc(all, func(a adoption) bool { return a.is(job) })
	if err != nil || i < 0 || (source{part, job.Source}).busy(ctx) {
		return 0, err
	}
	at, err := m.stageOf(ctx, all[i])
	if at == published {
		return 0, all[i].refusal()
	}
	return all[i].Tree, err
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
	if err := checkSource(ctx, part, job.Source); err != nil {
		return job, err
	}
	if job.Abandoned, err = m.abandoned(ctx, part, job); err != nil {
		return job, err
	}
	dir, err := m.Resolve(ctx, above)
	if err != nil {
		return job, err
	}
	if job.Dir = dir.Ref; dir.Within() != 0 {
		return job, fmt.Errorf("%s is in an allocation, and nothing can be adopted into one; adopt it elsewhere, and move it in with mv", req.Path)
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
	case old.Within() != 0:
		return 0, fmt.Errorf("%s is an allocation, and nothing can be adopted into one; adopt it elsewhere, and move it in with mv", safetext.Name(m.PathOf(ctx, old)))
	case old.Kind != xref.Directory || old.Entries > 0:
		return 0, fmt.Errorf("%s exists already; adopt to a new or empty directory", safetext.Name(m.PathOf(ctx, old)))
	}
	return old.Ref, nil
}
