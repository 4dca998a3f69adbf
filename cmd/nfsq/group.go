package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"time"

	"github.com/spf13/cobra"

	"nfsquared/internal/group"
	"nfsquared/internal/safetext"
	"nfsquared/internal/transfer"
)

const (
	maxParallel   = 1024 // what a gateway runs of one connection's calls
	maxGroupInput = 64 << 20
)

func groupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "group", Short: "Act on every member of a group directory at once",
		Example: "  nfsq group grep MemFree /hosts/meminfo",
		Args:    cobra.NoArgs, RunE: showHelp,
	}
	cmd.AddCommand(groupCatCommand(), groupGrepCommand(), groupStatCommand(), groupWriteCommand())
	return cmd
}

// groupRun prints results as they come, since a group may hold more than memory does.
type groupRun struct {
	*session
	group.Group
	results int
}

type memberResult struct {
	Member safetext.Name `json:"member"`
}

// withGroup makes a command of act. Its last argument is the group.
func withGroup(cmd *cobra.Command, write bool, act func(*groupRun) (group.Summary, error)) *cobra.Command {
	var opts group.Options
	cmd.Flags().IntVar(&opts.Parallel, "parallel", 256, "how many members to work on at a time")
	cmd.Flags().DurationVar(&opts.Timeout, "timeout", 10*time.Second, "how long a member may leave a call unanswered")
	return withGateway(cmd, func(s *session) error {
		if opts.Parallel < 1 || opts.Parallel > maxParallel {
			return fmt.Errorf("--parallel must be from 1 to %d", maxParallel)
		}
		if opts.Timeout <= 0 {
			return errors.New("--timeout must be above 0, such as 10s")
		}
		path := s.path(len(s.args) - 1)
		return s.mounted(path, write, func(nfs *transfer.Session) error {
			direct, err := nfs.Direct(string(path), opts.Timeout)
			if err != nil {
				return err
			}
			defer direct.Client.Close()
			r := &groupRun{session: s}
			r.Group = group.Group{Direct: direct, Options: opts, Failed: r.failure}
			summary, err := act(r)
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			return r.finish(summary)
		})
	})
}

func (r *groupRun) failure(member string, cause error) error {
	if !r.json {
		_, err := fmt.Fprintf(os.Stderr, "%s: failed: %s\n", safetext.Line(member), safetext.Line(cause.Error()))
		return err
	}
	return printResult(r, struct {
		memberResult
		Error string `json:"error"`
	}{memberResult{safetext.Name(member)}, cause.Error()})
}

// printResult adds to the JSON list of results, which finish ends.
func printResult[T any](r *groupRun, result T) error {
	text, err := jsonText(result)
	if err != nil {
		return err
	}
	line := bytes.NewBufferString(",\n    ")
	if r.results++; r.results == 1 {
		line = bytes.NewBufferString("{\n  \"results\": [\n    ")
	}
	if err := json.Compact(line, text); err != nil {
		return err
	}
	r.write(line.String())
	return r.err
}

func (r *groupRun) finish(summary group.Summary) error {
	if r.json {
		if r.results == 0 {
			r.write("{\n  \"results\": [")
		}
		r.write(fmt.Sprintf("\n  ],\n  \"members\": %d,\n  \"failed\": %d\n}\n", summary.Members, summary.Failed))
	}
	if r.err == nil && summary.Failed > 0 {
		return fmt.Errorf("%d of %s failed", summary.Failed, count(summary.Members, "member"))
	}
	return r.err
}

func (r *groupRun) lines(member string, lines []group.Line) error {
	var text []byte
	label := safetext.Line(member) + ": "
	for _, line := range lines {
		if !r.json {
			text = append(safetext.AppendContent(append(text, label...), line.Text), '\n')
		} else if err := printResult(r, struct {
			memberResult
			Line int           `json:"line"`
			Text safetext.Name `json:"text"`
		}{memberResult{safetext.Name(member)}, line.Number, safetext.Name(line.Text)}); err != nil {
			return err
		}
	}
	r.write(string(text))
	return r.err
}

func groupCatCommand() *cobra.Command {
	return withGroup(&cobra.Command{
		Use: "cat PATH", Short: "Print every member's lines", Example: "  nfsq group cat /hosts/loadavg", Args: arguments(1, 1),
	}, false, func(r *groupRun) (group.Summary, error) {
		if !r.json {
			return r.Lines(r.ctx, nil, r.lines)
		}
		return r.Read(r.ctx, func(member string, offset uint64, data []byte) error {
			return printResult(r, struct {
				memberResult
				Offset uint64 `json:"offset"`
				Data   []byte `json:"base64"`
			}{memberResult{safetext.Name(member)}, offset, append([]byte{}, data...)})
		})
	})
}

func groupGrepCommand() *cobra.Command {
	var ignoreCase, fixed bool
	cmd := withGroup(&cobra.Command{
		Use: "grep PATTERN PATH", Short: "Print the members' lines that match a regular expression",
		Example: "  nfsq group grep '^MemFree' /hosts/meminfo", Args: arguments(2, 2),
	}, false, func(r *groupRun) (group.Summary, error) {
		text := r.args[0]
		if fixed {
			text = regexp.QuoteMeta(text)
		}
		if ignoreCase {
			text = "(?i)" + text
		}
		pattern, err := regexp.Compile(text)
		if err != nil {
			return group.Summary{}, fmt.Errorf("%w; -F searches for the text as it is", err)
		}
		return r.Lines(r.ctx, pattern, r.lines)
	})
	cmd.Flags().BoolVarP(&ignoreCase, "ignore-case", "i", false, "match capital and small letters alike")
	cmd.Flags().BoolVarP(&fixed, "fixed-strings", "F", false, "take PATTERN as plain text")
	return cmd
}

func groupStatCommand() *cobra.Command {
	return withGroup(&cobra.Command{
		Use: "stat PATH", Short: "Show every member's mode, owner, size and time", Example: "  nfsq group stat /hosts/syslog", Args: arguments(1, 1),
	}, false, func(r *groupRun) (group.Summary, error) {
		return r.Stat(r.ctx, func(e transfer.Entry) error {
			if !r.json {
				r.line("%s: %s %d %d %d %d %s", e.Name, e.ModeString(), e.Nlink, e.UID, e.GID, e.Size, e.Mtime.Local().Format(time.DateTime))
				return r.err
			}
			return printResult(r, struct {
				memberResult
				Stat transfer.Entry `json:"stat"`
			}{memberResult{safetext.Name(e.Name)}, e})
		})
	})
}

func groupWriteCommand() *cobra.Command {
	var opts group.WriteOptions
	cmd := &cobra.Command{
		Use: "write PATH", Short: "Make standard input the content of every member",
		Example: "  nfsq group write /sites/motd < motd", Args: arguments(1, 1),
	}
	cmd.Flags().BoolVarP(&opts.Append, "append", "a", false, "add to each member's end")
	cmd.Flags().BoolVar(&opts.Force, "force", false, "write to the files of ordinary directories too, at any depth")
	return withGroup(cmd, true, func(r *groupRun) (group.Summary, error) {
		data, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), maxGroupInput+1))
		switch {
		case err != nil:
			return group.Summary{}, fmt.Errorf("standard input: %w", err)
		case len(data) > maxGroupInput:
			return group.Summary{}, fmt.Errorf("the input is over %s, and nothing was written; use `nfsq put` for each member", size(maxGroupInput))
		case len(data) == 0 && !opts.Append && !opts.Force: // as after a failed command in a pipe
			return group.Summary{}, errors.New("standard input is empty, and nothing was written; --force empties every member")
		}
		summary, err := r.Write(r.ctx, data, opts, func(member string) error {
			if !r.json {
				r.line("%s: wrote %s", member, count(len(data), "byte"))
				return r.err
			}
			return printResult(r, struct {
				memberResult
				Bytes int `json:"bytes"`
			}{memberResult{safetext.Name(member)}, len(data)})
		})
		if errors.Is(err, group.ErrOrdinaryDirectory) {
			err = fmt.Errorf("%w; --force writes to every file below it", err)
		}
		return summary, err
	})
}
