package fsck

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/sleep"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// This file takes partitions that went back in time into service as they are, and finds out what that has cost.

// RestoreReport is the outcome of accepting a restore. Its problems are what was lost, and what was mended.
type RestoreReport struct {
	Partitions []RestoredPartition `json:"partitions"`
	Report
	// List is the path in the pool of a file with all the problems, unless there were none or it could not be written.
	List safetext.Name `json:"list,omitempty"`
}

// RestoredPartition is a partition that is in service again.
type RestoredPartition struct {
	Name string    `json:"name"`
	AsOf time.Time `json:"as_of,omitzero"` // what was changed on it after this time is lost
	// Directories says that directories went back with it, and not only the bytes of files.
	Directories bool `json:"directories"`
}

// Accept records the operator's word that a partition may be used as it is. CheckRestores does the rest.
func Accept(ctx context.Context, p *pool.Pool, part *pool.Partition) error {
	if part.WentBack() {
		if err := p.BeginRestore(ctx, part, true); err != nil {
			return err
		}
	} else if !slices.ContainsFunc(accepted(p), func(r pool.Restore) bool { return r.Partition == part.ID }) {
		return fmt.Errorf("%s has not gone back to an earlier state, or has healed by itself; there is nothing to accept", part.Name())
	}
	return awaitingOthers(p)
}

func accepted(p *pool.Pool) []pool.Restore {
	return slices.DeleteFunc(slices.Clone(p.Restores()), func(r pool.Restore) bool { return !r.Accepted })
}

// awaitingOthers fails while a partition that went back has not been accepted. The check needs them all.
func awaitingOthers(p *pool.Pool) error {
	for _, part := range p.Partitions() {
		relapse, wentBack := part.Relapse()
		if wentBack && !slices.ContainsFunc(accepted(p), func(r pool.Restore) bool { return r.Partition == part.ID && !r.AsOf.After(relapse.AsOf) }) {
			return fmt.Errorf("%s has gone back too, and they return together; run `nfsq set %[1]s --accept-restore` as well", part.Name())
		}
	}
	return nil
}

// maxRechecks bounds how often the pool is checked again for the sake of objects that clients were changing.
const maxRechecks = 3

// CheckRestores takes the accepted partitions into service, repairs the pool, and lets clients at their catalogs.
func CheckRestores(ctx context.Context, e *engine.Engine, progress jobs.Report) (RestoreReport, error) {
	report := RestoreReport{Partitions: []RestoredPartition{}, Report: Report{Problems: []Problem{}}}
	restores := accepted(e.Pool)
	if err := awaitingOthers(e.Pool); err != nil || len(restores) == 0 {
		return report, err
	}
	for _, r := range restores {
		report.Partitions = append(report.Partitions, RestoredPartition{e.Pool.NameOf(r.Partition), r.AsOf, len(r.Catalogs) > 0})
	}
	rd := NewReader(ctx, e, 0)
	if progress != nil {
		progress(jobs.Progress{Note: "looking for better copies"})
	}
	outdated, err := rd.readmit(restores)
	if err != nil {
		return report, err
	}
	list := &lossList{Reader: rd, name: "restored-" + report.Partitions[0].Name}
	err = list.fill(&report.Report, restores, outdated, progress)
	report.List = list.close()
	for _, c := range e.Catalogs.All() { // a catalog keeps some of its repairs in memory until then
		if err == nil {
			err = c.Checkpoint(ctx)
		}
	}
	for i := 0; err == nil && i < len(restores); i++ {
		err = e.Pool.EndRestore(ctx, restores[i])
	}
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("the check did not end: %w; run `nfsq set %s --accept-restore` again", err, report.Partitions[0].Name)
	}
	return report, err
}

// readmit gives up the old copies that the sound catalogs know of, and then takes the partitions into service.
// It returns the outdated files of those catalogs, which cannot be told from others once clients write there again.
func (rd *Reader) readmit(restores []pool.Restore) (outdated []outdatedFile, err error) {
	p := rd.engine.Pool
	withheld := slices.DeleteFunc(slices.Clone(p.Partitions()), func(part *pool.Partition) bool { return !part.WentBack() })
	for _, part := range withheld {
		// The config may have changed since it was accepted.
		if err := p.BeginRestore(rd.ctx, part, true); err != nil {
			return nil, err
		}
	}
	for _, c := range rd.engine.Catalogs.All() {
		if !p.Host(c.ID).Unchecked() {
			if outdated, err = rd.sortOut(c.ID, restores, outdated); err != nil {
				return nil, err
			}
		}
	}
	for _, part := range withheld {
		if err := part.Readmit(rd.ctx); err != nil {
			return nil, err
		}
		rd.mu.Lock()
		delete(rd.silent, part.ID) // from now on it is worth waiting for
		rd.mu.Unlock()
	}
	return outdated, rd.awaitReopened()
}

// awaitReopened waits until each catalog that went back has been read anew, here or at its owner, or has turned out to be damaged.
func (rd *Reader) awaitReopened() error {
	e := rd.engine
	for _, c := range e.Catalogs.All() {
		for e.Pool.Host(c.ID).Unchecked() {
			e.Catalogs.Refresh(rd.ctx)
			if now := c.Current(); now.Up() || now.Reachable() && errors.Is(now.Stats().Trouble, stored.ErrDamaged) {
				break
			}
			if on := e.Pool.Config().Catalogs[c.ID].On; !slices.ContainsFunc(on, rd.Up) {
				return cmp.Or(rd.ctx.Err(), fmt.Errorf("%s: %w", e.Pool.Config().NamesOf(on), pool.ErrDown))
			}
			if err := sleep.For(rd.ctx, pollInterval); err != nil {
				return err
			}
		}
	}
	return nil
}

// outdatedFile has bytes on a restored partition alone, and has changed since the backup.
type outdatedFile struct {
	ref       xref.Ref
	partition pool.ID
	written   bool // otherwise only its ctime is later
}

// sortOut gives up a catalog's old copies, and appends the files that keep one and may have lost changes.
// Without checksums, only their times can tell.
func (rd *Reader) sortOut(id xref.CatalogID, restores []pool.Restore, outdated []outdatedFile) ([]outdatedFile, error) {
	if _, err := rd.giveUpOldCopies(id, restores); err != nil {
		return nil, err
	}
	err := rd.EachRecord(id, func(r *catalog.Record) error {
		for _, restore := range restores {
			later := func(t catalog.Time) bool { return r.Writing != 0 || time.Unix(0, int64(t)).After(restore.AsOf) }
			if later(r.Ctime) && r.Layout.Has(func(p layout.Piece) bool { return p.Partition == restore.Partition && holdsBytes(r, p) }) {
				outdated = append(outdated, outdatedFile{r.Ref, restore.Partition, later(r.Mtime)})
				break
			}
		}
		return nil
	})
	return outdated, err
}

func (f outdatedFile) describe(rd *Reader) (Problem, error) {
	r, err := rd.Record(f.ref)
	if r == nil {
		return Problem{}, err
	}
	detail := "it was changed after the backup of %s was taken; if that was more than its name or attributes, it has older bytes, or none"
	if f.written {
		detail = "it was written after the backup of %s was taken; what it has there is as old as the backup, or missing"
	}
	detail = fmt.Sprintf(detail, rd.engine.Pool.NameOf(f.partition))
	return Problem{Kind: Outdated, Path: safetext.Name(rd.PathOf(r)), Detail: safetext.Name(detail)}, nil
}

// fill repairs the pool, and lists what it finds.
func (l *lossList) fill(report *Report, restores []pool.Restore, outdated []outdatedFile, progress jobs.Report) error {
	e := l.engine
	add := func(problem Problem) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.add(problem); len(report.Problems) < MaxListed {
			report.Problems = append(report.Problems, problem)
		}
		report.Found++
	}
	for _, c := range e.Catalogs.All() {
		if !e.Pool.Host(c.ID).Unchecked() {
			continue
		}
		// A backup may be older than the catalog, or torn. Then only a salvage opens it.
		var damage []catalog.Damage
		err := l.OnCatalog(c.ID, func(op *catalog.Op, c *catalog.Catalog) error {
			return c.Verify(op.Ctx, true, func(d catalog.Damage) { damage = append(damage, d) })
		})
		for _, d := range damage {
			add(Problem{Kind: Checksum, Detail: safetext.Name(d.Err.Error()), Repaired: d.Salvaged})
		}
		if err == nil {
			outdated, err = l.sortOut(c.ID, restores, outdated)
		}
		if err != nil {
			return err
		}
	}
	if err := l.cutAgain(restores); err != nil {
		return err
	}
	for _, f := range outdated {
		if problem, err := f.describe(l.Reader); err != nil {
			return err
		} else if problem.Kind != "" {
			add(problem)
		}
	}
	l.flush() // the repairs move the times by which these were found
	for n := 0; ; n++ {
		checked, err := Check(l.ctx, e, Options{Repair: true, onRepair: add}, progress)
		if err == nil && checked.Changing > 0 && n < maxRechecks {
			continue
		}
		for _, problem := range checked.Problems {
			if !problem.Repaired {
				add(problem)
			}
			if problem.Kind == Unavailable {
				err = cmp.Or(err, errors.New(string(problem.Detail)))
			}
		}
		report.Objects, report.Left, report.Changing = checked.Objects, checked.Left, checked.Changing
		return err
	}
}

// holdsBytes reports whether a piece is used, and may have a backend file.
func holdsBytes(r *catalog.Record, p layout.Piece) bool {
	return p.Live() && (p.Made || r.Writing != 0)
}
