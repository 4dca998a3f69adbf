package main

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/config"
	"nfsquared/internal/mover"
	"nfsquared/internal/safetext"
)

// throttled gives a job's command the flag that limits it.
func throttled(limit *mover.Rate, cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Func("rate", "copy at most this `SIZE` a second", func(text string) error {
		bytes, err := config.ParseSize(strings.TrimSuffix(text, "/s"))
		*limit = mover.Rate(bytes)
		return err
	})
	return cmd
}

func (o *output) failures(listed []mover.Failure, total uint64) {
	for _, f := range listed {
		o.line("%s: %s", f.Path, f.Cause)
	}
	if more := total - uint64(len(listed)); more > 0 {
		o.line("... and %d more", more)
	}
}

// summary returns a function that describes what a job did.
func (o *output) summary(verb string) func(mover.Summary) {
	return func(done mover.Summary) {
		o.failures(done.Failures, done.Failed)
		o.line("%s %s: %s.", verb, count(done.Files, "file"), size(done.Bytes))
	}
}

func moveCommand() *cobra.Command {
	var req mover.MoveRequest
	cmd := withJob(&cobra.Command{
		Use: "move PATH --to NAME", Short: "Move a file's bytes, or a tree's, to a partition",
		Example: "  nfsq move /pool/archive --to p3 --rate 50M", Args: arguments(1, 1),
	}, func(s *session) error {
		if req.Path = s.path(0); req.To == "" {
			return errors.New("name the partition with --to")
		}
		_, err := runJob(s, admin.Move, req, s.summary("Moved"))
		return err
	})
	cmd.Flags().StringVar(&req.To, "to", "", "the partition's `NAME`")
	return throttled(&req.Rate, cmd)
}

func rebalanceCommand() *cobra.Command {
	var (
		req   mover.RebalanceRequest
		every time.Duration
	)
	cmd := withJob(&cobra.Command{
		Use: "rebalance [PATH]", Short: "Even out the partitions' fill, or apply the policy to existing files",
		Example: "  nfsq rebalance\n  nfsq rebalance --policy --every 24h", Args: arguments(0, 1),
	}, func(s *session) error {
		req.Path, req.EverySeconds, s.detach = s.path(0), every.Seconds(), s.detach || every != 0
		_, err := runJob(s, admin.Rebalance, req, s.summary("Moved"))
		return err
	})
	cmd.Flags().BoolVar(&req.Policy, "policy", false, "put each file where its policy wants it")
	cmd.Flags().DurationVar(&every, "every", 0, "go on in the background, with this `INTERVAL` between rounds, such as 24h")
	return throttled(&req.Rate, cmd)
}

func drainCommand() *cobra.Command {
	var req mover.DrainRequest
	cmd := withJob(&cobra.Command{
		Use: "drain NAME", Short: "Empty a partition and take it out of the pool",
		Example: "  nfsq drain p1 --rate 100M\n  nfsq drain p2 --lost", Args: arguments(1, 1),
	}, func(s *session) error {
		req.Name = s.args[0]
		verb := "Moved"
		if req.Lost {
			verb = "Made new copies of"
		}
		_, err := runJob(s, admin.Drain, req, s.summary(verb))
		if err == nil && !s.json && !s.detach {
			s.line("%s has left the pool, and can be switched off.", req.Name)
		}
		return err
	})
	cmd.Flags().BoolVar(&req.Lost, "lost", false, "it is dead: write it off, restore the copies that it held, and list what had no other")
	return throttled(&req.Rate, cmd)
}

func scrubCommand() *cobra.Command {
	var req mover.ScrubRequest
	return throttled(&req.Rate, withJob(&cobra.Command{
		Use: "scrub [PATH]", Short: "Compare the copies of files, and repair those that are wrong", Example: "  nfsq scrub --rate 50M", Args: arguments(0, 1),
	}, func(s *session) error {
		req.Path = s.path(0)
		_, err := runJob(s, admin.Scrub, req, func(done mover.Scrubbed) {
			s.failures(done.Failures, done.Failed)
			if s.line("Compared the copies of %s, and repaired %d.", count(done.Compared, "file"), done.Files); done.Mirrors > 0 {
				s.line("Made %s of catalogs anew.", count(done.Mirrors, "damaged mirror"))
			}
		})
		return err
	}))
}

func adoptCommand() *cobra.Command {
	var req mover.AdoptRequest
	cmd := withJob(&cobra.Command{
		Use: "adopt NAME:/DIR PATH", Short: "Take in a tree that lies on a partition's export, without copying it",
		Long: "Take in a tree that lies on a partition's export, without copying it. DIR is a path within the export.\n" +
			"Afterwards the files belong to the pool, and nothing else may change them on that server.",
		Example: "  nfsq adopt p1:/projects /pool/projects --dry-run", Args: arguments(2, 2),
	}, func(s *session) error {
		name, source, ok := strings.Cut(s.args[0], ":")
		if !ok {
			return errors.New("name the partition and a directory within its export, as in p1:/projects")
		}
		req.Partition, req.Source, req.Path = name, safetext.Name(source), s.path(1)
		done, err := runJob(s, admin.Adopt, req, func(done mover.Adopted) {
			s.failures(done.Failures, done.Failed)
			s.line("%s holds %s, %s and %s: %s.", s.args[0],
				count(done.Files, "file"), count(done.Directories, "directory"), count(done.Others, "other object"), size(done.Bytes))
		})
		switch {
		case err != nil || s.json || s.detach:
		case done.DryRun:
			s.line("All can be adopted. Nothing was changed.")
		default:
			s.line("They now belong to the pool, as %s. Use them only through it: the pool will change,\n"+
				"move and delete them on %s, and a change made there directly would damage them.", req.Path, name)
		}
		return err
	})
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "only check and count")
	return cmd
}
