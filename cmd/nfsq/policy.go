package main

import (
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/config"
	"nfsquared/internal/mover"
	"nfsquared/internal/safetext"
)

// parent returns a command that only holds others.
func parent(use, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Example: commands[0].Example, Args: cobra.NoArgs, RunE: showHelp}
	cmd.AddCommand(commands...)
	return cmd
}

func policyCommand() *cobra.Command {
	return parent("policy", "Decide where files go",
		withGateway(&cobra.Command{
			Use: "set NAME|FILE.star [PATH]", Short: "Set the policy of the pool, or of a subtree",
			Long: "Set the policy of the pool, or of a subtree. It applies at once to new files.\n" +
				"Built in: weighted-free, round-robin, most-free, least-loaded, parent, nearest.",
			Example: "  nfsq policy set round-robin\n  nfsq policy set video.star /pool/media", Args: arguments(1, 2),
		}, func(s *session) error {
			args, err := s.policy()
			if err != nil {
				return err
			}
			return ask(s, admin.SetPolicy, args, s.policies)
		}),
		withGateway(&cobra.Command{
			Use: "unset [PATH]", Short: "Let a subtree follow the policy above it again", Example: "  nfsq policy unset /pool/media", Args: arguments(0, 1),
		}, func(s *session) error { return ask(s, admin.SetPolicy, admin.PolicyArgs{Path: s.path(0)}, s.policies) }),
		withGateway(&cobra.Command{
			Use: "show", Short: "Show the policies in force", Example: "  nfsq policy show", Args: arguments(0, 0),
		}, func(s *session) error { return ask(s, admin.ListPolicies, admin.None{}, s.scripts) }),
		withGateway(&cobra.Command{
			Use: "explain PATH", Short: "Say where the policy puts a file, and why", Example: "  nfsq policy explain /pool/media/new.mkv", Args: arguments(1, 1),
		}, func(s *session) error { return ask(s, admin.Explain, admin.PathArgs{Path: s.path(0)}, s.explanation) }),
		withJob(&cobra.Command{
			Use: "simulate NAME|FILE.star [PATH]", Short: "Show what a policy would move, and change nothing",
			Example: "  nfsq policy simulate cold.star", Args: arguments(1, 2),
		}, func(s *session) error {
			args, err := s.policy()
			if err == nil {
				_, err = runJob(s, admin.Simulate, args, s.simulation)
			}
			return err
		}))
}

// policy reads the arguments NAME|FILE.star [PATH].
func (s *session) policy() (admin.PolicyArgs, error) {
	args, err := readPolicy(s.args[0])
	args.Path = s.path(1)
	return args, err
}

// readPolicy takes NAME or FILE.star.
func readPolicy(name string) (admin.PolicyArgs, error) {
	args := admin.PolicyArgs{Name: name}
	if args.Name == "" {
		return args, fmt.Errorf("name a built-in policy, or a script")
	}
	if !config.IsScript(args.Name) {
		return args, nil
	}
	source, err := readScript(args.Name)
	if err != nil {
		return args, err
	}
	if args.Source, err = safetext.Decode(source); err != nil {
		return args, fmt.Errorf("%s: %w", args.Name, err)
	}
	if args.Name = filepath.Base(args.Name); args.Source == "" {
		args.Source = "\n" // still a script, which is refused for what it lacks
	}
	return args, nil
}

// readScript leaves the exact limit to the gateway, which counts after decoding.
func readScript(name string) ([]byte, error) {
	const tooLong = 1 << 20
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	source, err := io.ReadAll(io.LimitReader(f, tooLong))
	if len(source) == tooLong {
		err = fmt.Errorf("%s is too long for a script; is it the right file?", name)
	}
	return source, err
}

func (o *output) policies(all admin.Policies) {
	rows := [][]string{{"PATH", "POLICY", "FAILURES", "NOTE"}}
	for _, p := range all.Policies {
		note := p.LastFailure
		if !p.Stored && note == "" {
			note = "the gateway's default"
		}
		rows = append(rows, []string{string(p.Path), p.Name, fmt.Sprint(p.Failures), note})
	}
	o.table(rows)
}

func (o *output) scripts(all admin.Policies) {
	o.policies(all)
	for _, p := range all.Policies {
		if p.Source != "" {
			o.line("\n%s, at %s:", p.Name, p.Path)
		}
		for line := range strings.Lines(p.Source) {
			o.line("%s", strings.TrimRight("    "+strings.ReplaceAll(line, "\t", "    "), " \n"))
		}
	}
}

func (o *output) explanation(x admin.Explanation) {
	now := "it does not exist; this is about a new file"
	if x.Exists {
		now = "on " + strings.Join(x.Now, ", ")
	}
	rows := [][]string{
		{"path", string(x.Path)}, {"now", now}, {"policy", x.Policy + ", set at " + string(x.PolicyPath)},
		{"offered", strings.Join(x.Candidates, ", ")},
	}
	for _, name := range slices.Sorted(maps.Keys(x.LeftOut)) {
		rows = append(rows, []string{"left out", name + ": " + x.LeftOut[name]})
	}
	if x.Failure != "" {
		rows = append(rows, []string{"failed", x.Failure})
	}
	o.table(append(rows, []string{"choice", x.Choice}, []string{"why", x.Why}))
}

const shownMoves = 20

func (o *output) simulation(sim mover.Simulation) {
	o.line("%d of %s would move: %s.", sim.MovedFiles, count(sim.Files, "file"), size(sim.MovedBytes))
	if len(sim.Moves) > 0 {
		rows := [][]string{{}, {"FROM", "TO", "SIZE", "PATH"}}
		for _, step := range sim.Moves[:min(len(sim.Moves), shownMoves)] {
			rows = append(rows, []string{step.From, step.To, size(step.Bytes), string(step.Path)})
		}
		if o.table(rows); sim.MovedFiles > shownMoves {
			o.line("... and %d more", sim.MovedFiles-shownMoves)
		}
	}
	rows := [][]string{{}, {"PARTITION", "BEFORE", "AFTER"}}
	for _, p := range sim.Partitions {
		fill := func(used uint64) string {
			return fmt.Sprintf("%s (%.0f%%)", size(used), 100*float64(used)/float64(max(p.Room, 1)))
		}
		rows = append(rows, []string{p.Name, fill(p.Before), fill(p.After)})
	}
	if o.table(rows); sim.Failed > 0 {
		o.line("\nThe policy failed for %s. The first is %s", count(sim.Failed, "file"), sim.Failure)
	}
}
