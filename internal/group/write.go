package group

import (
	"context"
	"errors"
	"fmt"

	"nfsquared/internal/nfs3"
)

// ErrOrdinaryDirectory keeps a mistyped path from costing a tree of files their contents.
var ErrOrdinaryDirectory = errors.New("it is an ordinary directory, not a group")

// WriteOptions say how to write.
type WriteOptions struct {
	Append bool
	Force  bool // write in ordinary directories too
}

// Write makes data the content of each member, or its end. A member is passed to done once that is durable.
func (g *Group) Write(ctx context.Context, data []byte, opts WriteOptions, done func(member string) error) (Summary, error) {
	return g.sweep(ctx, &sweep{strict: !opts.Force, act: func(s *sweep, m member) error {
		if err := s.write(m, data, opts.Append); err != nil {
			return err
		}
		return s.deliver(func() error { return done(m.name) })
	}})
}

// write cuts a member only after its new bytes are in, so that one that refuses them keeps its old ones.
func (s *sweep) write(m member, data []byte, appending bool) error {
	if err := m.mustBeFile(); err != nil {
		return err
	}
	var start uint64
	if appending {
		start = m.attr.Size
	}
	for done := 0; done < len(data); {
		n, err := s.writeStably(m.handle, start+uint64(done), data[done:min(len(data), done+int(min(s.WriteSize, chunkSize)))])
		if err != nil && done > 0 {
			return fmt.Errorf("after %d bytes: %w", done, err)
		} else if err != nil {
			return err
		}
		done += n
	}
	if appending {
		return nil
	}
	var res nfs3.WccRes
	return s.call(nfs3.ProcSetattr, &nfs3.SetattrArgs{Handle: m.handle, Attr: nfs3.SetAttr{Size: nfs3.Some(uint64(len(data)))}}, &res, &res.Status)
}

func (s *sweep) writeStably(file nfs3.Handle, offset uint64, data []byte) (int, error) {
	var res nfs3.WriteRes
	err := s.call(nfs3.ProcWrite, &nfs3.WriteArgs{Handle: file, Offset: offset, Stable: nfs3.FileSync, Data: data}, &res, &res.Status)
	switch {
	case err != nil:
		return 0, err
	case res.Count == 0 || int(res.Count) > len(data):
		return 0, fmt.Errorf("the server claims to have written %d bytes of %d", res.Count, len(data))
	case res.Committed != nfs3.Unstable:
		return int(res.Count), nil
	}
	var commit nfs3.CommitRes
	if err = s.call(nfs3.ProcCommit, &nfs3.CommitArgs{Handle: file}, &commit, &commit.Status); err == nil && commit.Verifier != res.Verifier {
		err = errors.New("its source restarted, and may have lost the data; write it again")
	}
	return int(res.Count), err
}
