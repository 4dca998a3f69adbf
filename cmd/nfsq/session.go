package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/certs"
	"nfsquared/internal/datadir"
	"nfsquared/internal/jobs"
	"nfsquared/internal/safetext"
)

// session is one run of a command that talks to a gateway.
type session struct {
	output
	ctx     context.Context
	gateway *admin.Client
	args    []string
	detach  bool
	named   bool // the gateway, by a flag
	// awaitJob returns a job when it ends, or else soon.
	awaitJob func(jobs.ID) (jobs.Job, error)
}

// withGateway gives a command the flags that find a gateway, and run as its action.
func withGateway(cmd *cobra.Command, run func(*session) error) *cobra.Command {
	var (
		s                        session
		data, url, tokenFile, ca string
	)
	flags := cmd.Flags()
	flags.StringVar(&data, "data", "", "the gateway's `DIR`ectory (default $NFSQ_DATA, or ./"+datadir.Default+")")
	flags.StringVar(&url, "gateway", "", "the `URL` of a gateway's admin port, in place of --data")
	flags.StringVar(&tokenFile, "token-file", "", "the `FILE` with the token for --gateway (default: the token in $NFSQ_TOKEN)")
	flags.StringVar(&ca, "tls-ca", "", "the PEM `FILE` of the CA for --gateway https://... (default: the system's CAs)")
	flags.BoolVar(&s.json, "json", false, "print JSON")
	cmd.MarkFlagsMutuallyExclusive("data", "gateway")
	connect := func() (err error) {
		if s.gateway = admin.Local(cmp.Or(data, os.Getenv("NFSQ_DATA"), datadir.Default)); url != "" {
			s.gateway, err = remoteGateway(url, tokenFile, ca)
		}
		return err
	}
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if connect() != nil {
			return nil, cobra.ShellCompDirectiveError
		}
		return s.complete(cmd, args, typed)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		s.ctx, s.args, s.out = cmd.Context(), args, cmd.OutOrStdout()
		s.named = data != "" || url != ""
		s.awaitJob = func(id jobs.ID) (jobs.Job, error) { return admin.WaitJob.Call(s.ctx, s.gateway, admin.JobArgs{ID: id}) }
		if err := connect(); err != nil {
			return err
		}
		return run(&s)
	}
	return cmd
}

func remoteGateway(url, tokenFile, ca string) (*admin.Client, error) {
	token := os.Getenv("NFSQ_TOKEN")
	if tokenFile != "" {
		content, err := os.ReadFile(tokenFile)
		if err == nil {
			token, err = safetext.Decode(content)
		} else {
			err = fmt.Errorf("cannot read it: %w", errors.Unwrap(err)) // without its name, which may be the token itself
		}
		if err != nil {
			return nil, fmt.Errorf("--token-file: %w", err)
		}
	}
	if token = strings.TrimSpace(token); token == "" || token != safetext.Line(token) {
		return nil, errors.New("a token is needed: run `nfsq token` on the gateway's host, and pass it with --token-file or NFSQ_TOKEN")
	}
	trust, err := certs.Files{CA: ca, Flag: "--tls"}.Client()
	if err != nil {
		return nil, err
	}
	return admin.Remote(url, token, trust)
}

// ask calls a route and shows its result, as JSON or through describe.
func ask[Args, Result any](s *session, route admin.Route[Args, Result], args Args, describe func(Result)) error {
	result, err := route.Call(s.ctx, s.gateway, args)
	if err != nil {
		return err
	}
	return show(&s.output, result, describe)
}

// path returns the i-th argument, which is a path in the pool, or the root if there is none.
func (s *session) path(i int) safetext.Name {
	if i >= len(s.args) {
		return "/pool"
	}
	return safetext.Name(s.args[i])
}
