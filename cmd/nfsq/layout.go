package main

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/control"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
)

func layoutCommand() *cobra.Command {
	var (
		req     mover.LayoutRequest
		options []string // the same, as a control file takes it
	)
	cmd := withJob(&cobra.Command{
		Use: "layout PATH", Short: "Show or set the copies and stripe of a file or directory",
		Long: "Show or set the copies and stripe of a file, or what a directory hands to new files.\n" +
			"The copies of /pool are the pool's own: its metadata is mirrored as often.\n" + pathsHelp,
		Example: "  nfsq layout /pool --copies 2 -r\n  nfsq layout /pool/scratch --stripe 1M,4\n  nfsq layout /pool/big.db --add p3 --range 0-1G",
		Args:    arguments(1, 1),
	}, func(s *session) error {
		req.Path = s.path(0)
		if req.Copies != nil || req.Stripe != nil || req.On != nil || req.Range != nil || len(req.Add)+len(req.Drop) > 0 || req.Recursive {
			if err := s.convert(req, options); err != nil || s.json || s.detach {
				return err
			}
		}
		return describe(s, admin.GetLayout, admin.PathArgs{Path: req.Path}, (*control.Place).Layout)
	})
	for _, option := range [][2]string{
		{"copies", "keep `N` copies"},
		{"stripe", "deal the bytes out as `SIZE,WIDTH`, or \"none\""},
		{"on", "use only the partitions `NAME,...`; \"\" is any"},
		{"add", "put one more copy on the partition `NAME`"},
		{"drop", "drop the copy on the partition `NAME`"},
		{"range", "only the bytes `FROM-TO`, TO not included; FROM- goes to the end"},
		{"rate", "copy at most this `SIZE` a second"},
	} {
		cmd.Flags().Func(option[0], option[1], func(text string) error {
			options = append(options, option[0]+"="+strings.Join(strings.Fields(text), ""))
			return control.SetLayoutOption(&req, option[0], text)
		})
	}
	cmd.Flags().BoolVarP(&req.Recursive, "recursive", "r", false, "convert all that is in the directory too")
	return cmd
}

// A job on a mount is asked after this often.
const pollInterval = 200 * time.Millisecond

func (s *session) convert(req mover.LayoutRequest, options []string) error {
	place, err := s.place()
	if err != nil {
		return err
	}
	var job jobs.Job
	switch {
	case place == nil:
		job, err = admin.SetLayout.Call(s.ctx, s.gateway, req)
	case req.Recursive:
		err = errors.New("-r would convert other people's files too, so it takes a path in the pool, and --data or --gateway; on a mount, use find")
	default:
		var again func() (jobs.Job, error)
		job, again, err = place.Convert(options)
		s.awaitJob = func(jobs.ID) (jobs.Job, error) { time.Sleep(pollInterval); return again() }
	}
	if err == nil {
		_, err = seeThrough(s, job, s.summary("Converted"))
	}
	return err
}
