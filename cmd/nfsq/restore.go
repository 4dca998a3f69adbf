package main

import (
	"fmt"
	"time"

	"nfsquared/internal/admin"
	"nfsquared/internal/fsck"
)

// acceptRestore is `nfsq set NAME --accept-restore`.
func acceptRestore(s *session, args admin.RestoreArgs) error {
	report, err := runJob(s, admin.AcceptRestore, args, func(r fsck.RestoreReport) {
		s.problems(r.Report)
		s.line("Checked %s.", count(r.Objects, "object"))
		if r.Changing > 0 {
			s.line("Left out %s that changed meanwhile; run `nfsq fsck --repair` when the pool is quiet.", count(r.Changing, "item"))
		}
		for _, p := range r.Partitions {
			if p.AsOf.IsZero() {
				s.line("%s is in service again, as it was in the backup.", p.Name)
			} else {
				s.line("%s is in service again, as it was at %s UTC.", p.Name, p.AsOf.UTC().Format(time.DateTime))
			}
			if p.Directories {
				s.line("Changes since then to the directories on %s are undone. Files made in them since are gone, "+
					"or in lost+found if their bytes lay elsewhere.", p.Name)
			}
		}
		if r.List != "" {
			s.line("The whole list is in %s.", r.List)
		}
	})
	if err == nil && report.Left > 0 {
		err = fmt.Errorf("%s could not be repaired; `nfsq fsck` lists them", count(report.Left, "problem"))
	}
	return err
}
