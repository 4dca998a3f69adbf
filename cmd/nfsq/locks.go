package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/safetext"
)

func locksCommand() *cobra.Command {
	var host string
	cmd := &cobra.Command{
		Use: "locks", Short: "List the file locks that clients hold, or free a dead client's",
		Example: "  nfsq locks\n  nfsq locks --free 192.0.2.7", Args: arguments(0, 0),
	}
	cmd.Flags().StringVar(&host, "free", "", "free all locks of the `HOST` with this address or name, which is not told")
	return withGateway(cmd, func(s *session) error {
		if !cmd.Flags().Changed("free") {
			return ask(s, admin.ListLocks, admin.None{}, s.locks)
		}
		return ask(s, admin.FreeLocks, admin.FreeLocksArgs{Host: safetext.Name(host)}, func(f admin.FreedLocks) {
			s.line("Freed %s of %s.", count(f.Freed, "lock"), host)
		})
	})
}

func (o *output) locks(all admin.Locks) {
	rows := [][]string{{"PATH", "CLIENT", "NAME", "OWNER", "KIND", "BYTES", "STATE"}}
	for _, l := range all.Locks {
		owner, kind, bytes, state := fmt.Sprint(l.Owner), l.Kind, fmt.Sprintf("%d-end", l.Offset), "held"
		if l.Length > 0 {
			bytes = fmt.Sprintf("%d-%d", l.Offset, l.Offset+l.Length-1)
		}
		if l.Access != "" {
			owner, kind = "-", fmt.Sprintf("share %s, deny %s", l.Access, l.Deny)
		}
		if l.Waiting {
			state = "waiting"
		}
		rows = append(rows, []string{string(l.Path), l.Address.String(), string(l.Name), owner, kind, bytes, state})
	}
	if len(all.Locks) == 0 {
		o.line("No locks are held.")
	} else {
		o.table(rows)
	}
	if len(all.Awaited) > 0 {
		o.line("\nNew locks wait %d s more, while these clients reclaim theirs:", all.GraceSeconds)
	}
	for _, h := range all.Awaited {
		o.line("  %s  %s", h.Address, string(h.Name))
	}
}
