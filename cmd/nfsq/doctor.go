package main

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nfsquared/internal/certs"
	"nfsquared/internal/doctor"
	"nfsquared/internal/pool"
)

func doctorCommand() *cobra.Command {
	var (
		o        output
		opts     doctor.Options
		uid, gid *uint32
		files    = certs.Files{Flag: "--backend-tls"}
	)
	cmd := &cobra.Command{
		Use:   "doctor URL",
		Short: "Try an NFS server as a partition, and say what would cure it",
		Long: "Try an NFS server as a partition, and say what is wrong and the export line that cures it.\n" +
			"Run it on the gateway's host, as the gateway's user. It needs no gateway, and leaves nothing behind.",
		Example: "  nfsq doctor nas4:/export",
		Args:    arguments(1, 1),
	}
	flags := cmd.Flags()
	backendIdentityFlags(flags, &uid, &gid)
	backendTLSFlags(flags, &files.Cert, &files.Key, &files.CA)
	flags.DurationVar(&opts.Timeout, "timeout", 20*time.Second, "how long each step may take")
	flags.BoolVar(&o.json, "json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if opts.Timeout <= 0 {
			return errors.New("--timeout must be above 0, such as 20s")
		}
		if opts.TLS, err = files.Client(); err != nil {
			return err
		}
		var identity pool.Options
		identity.SetIdentity(uid, gid)
		opts.UID, opts.GID, o.out = identity.UID, identity.GID, cmd.OutOrStdout()
		report, err := doctor.Examine(cmd.Context(), args[0], opts)
		if err == nil {
			err = show(&o, report, o.diagnosis)
		}
		if err == nil && !report.Usable {
			err = errors.New(report.URL + " cannot be a partition as it is; mend the problem above, and run this again")
		}
		return err
	}
	return cmd
}

func (o *output) diagnosis(r doctor.Report) {
	for _, f := range r.Findings {
		o.line("%-8s %s", string(f.Level), f.Detail)
	}
	indented := func(title string, lines ...string) {
		if len(lines) > 0 {
			o.line("\n%s", title)
		}
		for _, line := range lines {
			o.line("    %s", line)
		}
	}
	if c := r.Cure; c != nil {
		indented("On the server, run:", c.Commands...)
		indented("For Linux, put this in /etc/exports and run `exportfs -ra`:", c.Exports)
		indented("For NFS-Ganesha, put this in ganesha.conf, with an Export_Id of its own, and restart it:",
			strings.Split(strings.TrimSpace(c.Ganesha), "\n")...)
	}
	if r.Usable && !r.Member {
		o.line("It can be a partition: nfsq add '%s'", strings.ReplaceAll(r.URL, "'", "%27"))
	}
}
