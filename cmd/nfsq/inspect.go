package main

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/control"
	"nfsquared/internal/stored"
)

func statusCommand() *cobra.Command {
	var check bool
	cmd := withGateway(&cobra.Command{
		Use: "status", Short: "Show the pool's partitions, and what needs attention",
		Example: "  nfsq status\n  nfsq status --check > /dev/null || echo unwell", Args: arguments(0, 0),
	}, func(s *session) error {
		status, err := admin.GetStatus.Call(s.ctx, s.gateway, admin.None{})
		if err == nil {
			err = show(&s.output, status, s.status)
		}
		if err == nil && check && len(status.Warnings) > 0 {
			return fmt.Errorf("the pool has %s; the first: %s", count(len(status.Warnings), "warning"), status.Warnings[0])
		}
		return err
	})
	cmd.Flags().BoolVar(&check, "check", false, "exit with 1 if there is any warning")
	return cmd
}

func (s *session) status(status admin.Status) {
	s.line("%s of %s free, %s, served on %s\n", size(status.Free), size(status.Capacity), count(status.Objects, "object"), status.NFS)
	if status.Reserved > 0 {
		s.line("%s of the free space is reserved for allocations\n", size(status.Reserved))
	}
	if status.Format != 0 && status.Format < stored.NewestFormat {
		s.line("The pool has format %d; `nfsq upgrade` raises it to %d\n", status.Format, stored.NewestFormat)
	}
	s.partitions(status.Partitions)
	s.gateways(status)
	if len(status.Jobs) > 0 {
		s.line("")
		s.jobs(status.Jobs...)
	}
	for _, warning := range status.Warnings {
		s.line("\nWarning: %s", warning)
	}
}

func (o *output) partitions(all []admin.Partition) {
	rows := [][]string{{"NAME", "STATE", "FILES", "USED", "FREE", "CAPACITY", "LATENCY", "URL", "LABELS"}}
	for _, p := range all {
		state, labels := p.State, []string{}
		if p.Role != "active" {
			state += ", " + p.Role
		}
		for _, key := range slices.Sorted(maps.Keys(p.Labels)) {
			labels = append(labels, key+"="+p.Labels[key])
		}
		rows = append(rows, []string{
			p.Name, state, strconv.FormatInt(p.Files, 10), size(p.Used), size(p.Free), size(p.Capacity),
			fmt.Sprintf("%.1f ms", p.LatencyMS), p.URL, strings.Join(labels, ","),
		})
	}
	o.table(rows)
}

func whereCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use: "where PATH", Short: "Show where a file or directory is stored",
		Long:    "Show where a file or directory is stored.\n" + pathsHelp,
		Example: "  nfsq where /pool/photos/cat.jpg", Args: arguments(1, 1),
	}, func(s *session) error {
		return describe(s, admin.Where, admin.PathArgs{Path: s.path(0)}, (*control.Place).Where)
	})
}

func dumpCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use: "dump PATH", Short: "Show a directory file's entries and references", Example: "  nfsq dump /pool/photos", Args: arguments(1, 1),
	}, func(s *session) error {
		whole, err := admin.Dump.Call(s.ctx, s.gateway, admin.DumpArgs{Path: s.path(0)})
		for err == nil && whole.Next != 0 {
			var page admin.Directory
			page, err = admin.Dump.Call(s.ctx, s.gateway, admin.DumpArgs{Path: s.path(0), After: whole.Next})
			whole.Entries, whole.Next = append(whole.Entries, page.Entries...), page.Next
		}
		if err != nil {
			return err
		}
		return show(&s.output, whole, func(d admin.Directory) {
			s.table(append([][]string{{"path", string(d.Path)}, {"object", d.Object.String()}, {"home", d.Home}}, admin.FileRows(d.Files)...))
			rows := [][]string{{}, {"COOKIE", "KIND", "HOME", "OBJECT", "NAME"}}
			for _, e := range d.Entries {
				rows = append(rows, []string{fmt.Sprint(e.Cookie), e.Kind, e.Home, e.Object.String(), string(e.Name)})
			}
			s.table(rows)
		})
	})
}

func tokenCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use: "token", Short: "Print the token that the admin port asks for", Example: "  (umask 077; nfsq token > token)", Args: arguments(0, 0),
	}, func(s *session) error {
		return ask(s, admin.GetToken, admin.None{}, func(t admin.Token) { s.line("%s", t.Token) })
	})
}
