package group

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"regexp"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/transfer"
)

// maxLine bounds what is kept of each member's unfinished line.
const maxLine = 256 << 10

// Stat passes on each member's attributes, with its path in the group as the name.
func (g *Group) Stat(ctx context.Context, each func(transfer.Entry) error) (Summary, error) {
	return g.sweep(ctx, &sweep{act: func(s *sweep, m member) error {
		return s.deliver(func() error {
			return each(transfer.Entry{
				Name: m.name, Kind: transfer.KindOf(m.attr.Type), Mode: m.attr.Mode & 0o7777, Size: m.attr.Size,
				UID: m.attr.UID, GID: m.attr.GID, Nlink: m.attr.Nlink, Mtime: m.attr.Mtime.Time(),
			})
		})
	}})
}

// Read passes on each member's bytes in order, in at least one piece.
func (g *Group) Read(ctx context.Context, each func(member string, offset uint64, data []byte) error) (Summary, error) {
	return g.sweep(ctx, &sweep{act: func(s *sweep, m member) error {
		return s.read(m, func(offset uint64, data []byte, _ bool) error {
			return s.deliver(func() error { return each(m.name, offset, data) })
		})
	}})
}

// Line is a line of a member, without its newline.
type Line struct {
	Number int // from 1
	Text   []byte
}

// Lines passes on each member's lines in order, some at a time. With a pattern it passes only those that match,
// and a line too long to search fails its member. Without one, such a line comes in parts with one number.
func (g *Group) Lines(ctx context.Context, pattern *regexp.Regexp, each func(member string, lines []Line) error) (Summary, error) {
	return g.sweep(ctx, &sweep{act: func(s *sweep, m member) error {
		var pending []byte
		number := 1
		return s.read(m, func(_ uint64, data []byte, eof bool) error {
			var lines []Line
			for pending = append(pending, data...); len(pending) > 0; {
				text, rest, ended := bytes.Cut(pending, []byte("\n"))
				if ended = ended || eof; !ended && len(text) <= maxLine {
					break
				}
				if !ended && pattern != nil {
					return fmt.Errorf("line %d is longer than %d KiB, so the rest was not searched", number, maxLine>>10)
				}
				if pattern == nil || pattern.Match(text) {
					lines = append(lines, Line{number, text})
				}
				if pending = rest; ended {
					number++
				}
			}
			if len(lines) == 0 {
				return nil
			}
			return s.deliver(func() error { return each(m.name, lines) })
		})
	}})
}

// read goes by the server's end of file, and not by the size, which files such as those of /proc get wrong.
func (s *sweep) read(m member, take func(offset uint64, data []byte, eof bool) error) error {
	if err := m.mustBeFile(); err != nil {
		return err
	}
	for args := (nfs3.ReadArgs{Handle: m.handle, Count: min(s.ReadSize, chunkSize)}); ; {
		var res nfs3.ReadRes
		if err := s.call(nfs3.ProcRead, &args, &res, &res.Status); err != nil {
			return err
		}
		if len(res.Data) == 0 && !res.EOF {
			return errors.New("the server sends no data before the end of the file")
		}
		if err := take(args.Offset, res.Data, res.EOF); err != nil || res.EOF {
			return err
		}
		args.Offset += uint64(len(res.Data))
	}
}
