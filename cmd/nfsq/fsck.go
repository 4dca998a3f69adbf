package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"nfsquared/internal/admin"
	"nfsquared/internal/fsck"
	"nfsquared/internal/health"
)

// offlineFlags name the partitions of a pool that no gateway serves.
func offlineFlags(flags *pflag.FlagSet, source *fsck.Source) {
	flags.StringArrayVar(&source.URLs, "partition", nil, "the `URL` of a partition, when no gateway runs; repeat for each")
	backendIdentityFlags(flags, &source.UID, &source.GID)
	source.TLS.Flag = "--backend-tls"
	backendTLSFlags(flags, &source.TLS.Cert, &source.TLS.Key, &source.TLS.CA)
}

func fsckCommand() *cobra.Command {
	var (
		opts   fsck.Options
		source fsck.Source
	)
	cmd := withJob(&cobra.Command{
		Use:   "fsck",
		Short: "Check the pool, and with --repair mend it",
		Long: "Check checksums, references, link counts, parents, reachability and backend files.\n" +
			"Clients can go on working. Repair deletes no data: what has lost its place goes to lost+found.",
		Example: "  nfsq fsck\n  nfsq fsck --repair --partition nas1:/export",
		Args:    arguments(0, 0),
	}, func(s *session) (err error) {
		var report fsck.Report
		if len(source.URLs) == 0 {
			report, err = runJob(s, admin.Fsck, opts, s.report)
		} else {
			bar := progress{output: &s.output, title: "fsck"}
			source.Log, source.Checked = newLogger(), health.CheckedOffline
			report, err = fsck.CheckOffline(s.ctx, source, opts, bar.show)
			if bar.finish(); err == nil {
				err = show(&s.output, report, s.report)
			}
		}
		switch {
		case err != nil || report.Left == 0:
			return err
		case opts.Repair:
			return fmt.Errorf("%s could not be repaired", count(report.Left, "problem"))
		}
		return errors.New("found " + count(report.Left, "problem") + "; `nfsq fsck --repair` mends what can be mended")
	})
	cmd.Flags().BoolVar(&opts.Repair, "repair", false, "mend what is found")
	offlineFlags(cmd.Flags(), &source)
	cmd.MarkFlagsMutuallyExclusive("partition", "detach")
	cmd.MarkFlagsMutuallyExclusive("partition", "gateway")
	return cmd
}

func (o *output) problems(r fsck.Report) {
	for _, p := range r.Problems {
		state := ""
		if p.Repaired {
			state = " (repaired)"
		}
		if p.Path == "" {
			o.line("%s%s: %s", p.Kind, state, p.Detail)
		} else {
			o.line("%s%s: %s: %s", p.Kind, state, p.Path, p.Detail)
		}
	}
	if unlisted := r.Found - len(r.Problems); unlisted > 0 {
		o.line("... and %d more", unlisted)
	}
}

func (o *output) report(r fsck.Report) {
	o.problems(r)
	if r.Found == 0 {
		o.line("Checked %s: all is well.", count(r.Objects, "object"))
	} else {
		o.line("Checked %s: %s, %d repaired.", count(r.Objects, "object"), count(r.Found, "problem"), r.Found-r.Left)
	}
	if r.Changing > 0 {
		o.line("Left out %s that changed meanwhile.", count(r.Changing, "item"))
	}
}
