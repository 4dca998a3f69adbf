package main

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
)

func statusCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use: "status", Short: "Show the pool's partitions, and what needs attention", Example: "  nfsq status", Args: arguments(0, 0),
	}, func(s *session) error {
		return ask(s, admin.GetStatus, admin.None{}, func(status admin.Status) {
			s.line("%s of %s free, %s, served on %s\n", size(status.Free), size(status.Capacity), count(status.Objects, "object"), status.NFS)
			s.partitions(status.Partitions)
			if len(status.Jobs) > 0 {
				s.line("")
				s.jobs(status.Jobs...)
			}
			for _, warning := range status.Warnings {
				s.line("\nWarning: %s", warning)
			}
		})
	})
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
		Use: "where PATH", Short: "Show where a file or directory is stored", Example: "  nfsq where /pool/photos/cat.jpg", Args: arguments(1, 1),
	}, func(s *session) error {
		return ask(s, admin.Where, admin.PathArgs{Path: s.path(0)}, func(at admin.Location) {
			rows := [][]string{{"path", string(at.Path)}, {"object", fmt.Sprintf("%d, a %s", at.Object, at.Kind)}, {"home", at.Home}}
			if len(at.Partitions) > 0 {
				rows = append(rows, []string{"bytes", size(at.Size) + " on " + strings.Join(at.Partitions, ", ")})
			}
			s.table(append(rows, fileRows(at.Files)...))
		})
	})
}

func fileRows(files []admin.BackendFile) (rows [][]string) {
	for _, f := range files {
		rows = append(rows, []string{"file", f.Partition + ":" + string(f.Path)})
		if f.Length > 0 {
			rows = append(rows, []string{"length", strconv.FormatUint(f.Length, 10)})
		}
	}
	return rows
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
			s.table(append([][]string{{"path", string(d.Path)}, {"object", d.Object.String()}, {"home", d.Home}}, fileRows(d.Files)...))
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
