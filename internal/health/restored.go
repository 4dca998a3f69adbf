package health

import (
	"fmt"
	"slices"

	"nfsquared/internal/jobs"
	"nfsquared/internal/pool"
)

func init() {
	register("went-back", Critical, wentBack)
	register("restore-unchecked", Critical, restoreUnchecked)
}

func (l *look) anyWentBack(ids []pool.ID) bool {
	return slices.ContainsFunc(l.Pool.Partitions(), func(part *pool.Partition) bool { return part.WentBack() && slices.Contains(ids, part.ID) })
}

func wentBack(l *look) {
	for _, part := range l.Pool.Partitions() {
		relapse, wentBack := part.Relapse()
		if !wentBack {
			continue
		}
		problem := fmt.Sprintf("%s has gone back to %s, as from a backup, and is out of service", part.Name(), relapse.When())
		if root := l.Pool.Config().Catalogs[pool.RootCatalog].On; slices.Contains(root, part.ID) && l.allDown(root) {
			problem += "; it has the pool's root, so the whole pool is out of reach"
		} else if relapse.SoleCatalogs > 0 {
			problem += "; its directories and all below them are out of reach"
		} else if relapse.SoleFiles > 0 {
			problem += "; it has the only copy of " + count(relapse.SoleFiles, "file", "files")
		}
		l.warn(part.Name(), problem, relapse.Cure(part.Name()))
	}
}

func restoreUnchecked(l *look) {
	for _, r := range l.Pool.Restores() {
		part, err := l.Pool.Partition(r.Partition)
		if err != nil || !r.Accepted || part.WentBack() || !l.leads() {
			continue
		}
		problem := fmt.Sprintf("the pool has not been checked since the restore of %s", part.Name())
		if len(r.Catalogs) > 0 {
			problem += ", so calls on its directories wait"
		}
		cure := fmt.Sprintf("`nfsq set %s --accept-restore` starts the check again", part.Name())
		if manager := l.jobs.Load(); manager != nil &&
			slices.ContainsFunc(manager.List(), func(job jobs.Job) bool { return job.Kind == "restore" && job.State == jobs.Running }) {
			cure = "`nfsq jobs` shows how far the check is"
		}
		l.warn(part.Name(), problem, cure)
	}
}
