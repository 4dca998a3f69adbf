package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"nfsquared/internal/safetext"
	"nfsquared/internal/transfer"
)

// mounted runs do as an NFS client of the export that a path lies in.
func (s *session) mounted(path safetext.Name, write bool, do func(*transfer.Session) error) error {
	export, err := transfer.Export(string(path))
	if err != nil {
		return err
	}
	way, err := s.approachTo(export, write)
	if err != nil {
		return err
	}
	// The NFS client takes no context, so an interrupt leaves it behind.
	done := make(chan error, 1)
	go func() { done <- way.run(write, do) }()
	select {
	case err := <-done:
		return err
	case <-s.ctx.Done():
		return context.Cause(s.ctx)
	}
}

func lsCommand() *cobra.Command {
	var long bool
	cmd := withGateway(&cobra.Command{
		Use: "ls [PATH]", Short: "List a directory of the pool", Example: "  nfsq ls -l /pool/photos", Args: arguments(0, 1),
	}, func(s *session) error {
		return s.mounted(s.path(0), false, func(nfs *transfer.Session) error {
			entries, err := nfs.List(string(s.path(0)))
			if err != nil {
				return err
			}
			return show(&s.output, append([]transfer.Entry{}, entries...), func(entries []transfer.Entry) { s.entries(entries, long) })
		})
	})
	cmd.Flags().BoolVarP(&long, "long", "l", false, "show modes, owners, sizes and times")
	return cmd
}

func (o *output) entries(entries []transfer.Entry, long bool) {
	rows := make([][]string, len(entries))
	for i, e := range entries {
		if long {
			rows[i] = []string{
				e.ModeString(), fmt.Sprint(e.Nlink), fmt.Sprint(e.UID), fmt.Sprint(e.GID), fmt.Sprint(e.Size),
				e.Mtime.Local().Format(time.DateTime),
			}
		}
		if rows[i] = append(rows[i], e.Name); long && e.Target != "" {
			rows[i] = append(rows[i], "->", e.Target)
		}
	}
	o.table(rows)
}

func catCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use: "cat PATH", Short: "Print a file of the pool", Example: "  nfsq cat /pool/notes.txt", Args: arguments(1, 1),
	}, func(s *session) error {
		return s.mounted(s.path(0), false, func(nfs *transfer.Session) error {
			if !s.json {
				return nfs.Cat(s.args[0], s.out)
			}
			return streamJSON(s.out, s.path(0), func(w io.Writer) error { return nfs.Cat(s.args[0], w) })
		})
	})
}

func getCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use: "get PATH [LOCAL]", Short: "Copy a file or tree out of the pool", Example: "  nfsq get /pool/photos .", Args: arguments(1, 2),
	}, func(s *session) error {
		return s.copy(s.path(0), false, func(nfs *transfer.Session, progress transfer.Progress) (transfer.Summary, error) {
			return nfs.Get(s.args[0], append(s.args, ".")[1], progress)
		})
	})
}

func putCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use: "put LOCAL [PATH]", Short: "Copy a file or tree into the pool", Example: "  nfsq put photos /pool", Args: arguments(1, 2),
	}, func(s *session) error {
		return s.copy(s.path(1), true, func(nfs *transfer.Session, progress transfer.Progress) (transfer.Summary, error) {
			return nfs.Put(s.args[0], string(s.path(1)), progress)
		})
	})
}

func (s *session) copy(path safetext.Name, write bool, run func(*transfer.Session, transfer.Progress) (transfer.Summary, error)) error {
	return s.mounted(path, write, func(nfs *transfer.Session) error {
		bar := s.newBar("copying", -1, true)
		summary, err := run(nfs, func(done transfer.Summary) { _ = bar.Set64(int64(done.Bytes)) })
		if _ = bar.Finish(); err != nil {
			return err
		}
		return show(&s.output, summary, func(done transfer.Summary) {
			s.line("Copied %s, %s and %s: %s.",
				count(done.Files, "file"), count(done.Directories, "directory"), count(done.Symlinks, "symlink"), size(done.Bytes))
			if done.Skipped > 0 {
				s.line("Left out %s.", count(done.Skipped, "special file"))
			}
		})
	})
}
