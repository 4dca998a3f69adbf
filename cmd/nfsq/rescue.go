package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"nfsquared/internal/fsck"
	"nfsquared/internal/rescue"
)

func rescueCommand() *cobra.Command {
	var (
		o      output
		opts   rescue.Options
		source fsck.Source
	)
	cmd := &cobra.Command{
		Use:   "rescue --partition URL... --out DIR",
		Short: "Copy the tree out of whatever partitions are left, with no gateway",
		Long: "Copy the pool's tree into an empty directory, and list what is missing.\n" +
			"Nothing is written to the partitions. What has lost its place goes to lost+found.",
		Example: "  nfsq rescue --partition nas1:/export --out saved\n" +
			"  nfsq rescue --partition nas1:/export --out view --links --prefix /mnt/p",
		Args: arguments(0, 0),
	}
	flags := cmd.Flags()
	offlineFlags(flags, &source)
	flags.StringVar(&opts.Out, "out", "", "the `DIR`ectory to write; it must be empty, or not there yet")
	flags.BoolVar(&opts.Links, "links", false, "write symbolic links to the files on the partitions, in place of copies")
	flags.StringVar(&opts.Prefix, "prefix", rescue.DefaultPrefix, "with --links: partition N is mounted at this `PATH` followed by N")
	flags.BoolVar(&o.json, "json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		switch {
		case opts.Out == "":
			return errors.New("name the directory to write with --out DIR")
		case flags.Changed("prefix") && !opts.Links:
			return errors.New("--prefix is for links; add --links, or leave it out")
		case opts.Prefix == "" || opts.Prefix[0] != '/':
			return errors.New("--prefix must be an absolute path, such as /mnt/p")
		}
		o.out, source.Log = cmd.OutOrStdout(), newLogger()
		bar := progress{output: &o, title: "rescue"}
		if opts.Progress = bar.show; !o.json {
			opts.OnLoss = o.loss
		}
		report, err := rescue.Run(cmd.Context(), source, opts)
		if bar.finish(); err == nil {
			err = show(&o, report, o.rescued)
		}
		if err == nil && report.Lost > 0 {
			err = fmt.Errorf("not everything was saved as it was: %s", count(report.Lost, "problem"))
		}
		return err
	}
	return cmd
}

func (o *output) loss(l rescue.Loss) {
	if l.Path == "" {
		o.line("%s", l.Detail)
	} else {
		o.line("%s: %s", l.Path, l.Detail)
	}
}

func (o *output) rescued(r rescue.Report) {
	o.line("Saved %s, %s and %s: %s.", count(r.Files, "file"), count(r.Directories, "directory"), count(r.Others, "other object"), size(r.Bytes))
	if len(r.Mounts) > 0 {
		o.line("Linked %s. Mount the partitions, read-only:", count(r.Links, "file"))
	}
	for _, m := range r.Mounts {
		o.line("  %s at %s", m.URL, m.At)
	}
}
