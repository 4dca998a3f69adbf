// Package group acts on all members of a group directory at once, as an NFS client.
//
// A directory within a group is a group too, as when a view merges other views' groups, and its members are named
// by their paths. Memory is bounded by Options.Parallel and the depth of that tree, not by the members or their sizes.
package group

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"sync"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/sleep"
	"nfsquared/internal/transfer"
	"nfsquared/internal/view"
	"nfsquared/internal/xdr"
)

const (
	maxDepth  = 16
	chunkSize = 64 << 10
)

// Options bound the work.
type Options struct {
	Parallel int           // members at a time
	Timeout  time.Duration // how long a member may leave one call unanswered
}

// Group is a directory to act on. A file is a group of one, as a path is that only one source has.
type Group struct {
	transfer.Direct
	Options
	// Failed hears of each member that fails. It and an operation's callback are never called at the same time.
	// An error from either ends the operation.
	Failed func(member string, err error) error
}

// Summary counts the members.
type Summary struct{ Members, Failed int }

// member is a file of the group.
type member struct {
	name   string
	handle nfs3.Handle
	attr   nfs3.Attr
}

// sweep is one operation on all members.
type sweep struct {
	*Group
	act    func(*sweep, member) error
	strict bool // refuse a directory that is not marked as a group

	ctx     context.Context
	abort   context.CancelCauseFunc
	running sync.WaitGroup
	active  chan struct{} // a token for each member being acted on
	// Each depth has its own tokens for goroutines, so that directories cannot take all that their members need.
	started [maxDepth]chan struct{}

	mu      sync.Mutex // guards summary, and is held in callbacks
	summary Summary
}

func (g *Group) sweep(ctx context.Context, s *sweep) (Summary, error) {
	s.Group, s.active = g, make(chan struct{}, g.Parallel)
	for depth := range s.started {
		s.started[depth] = make(chan struct{}, g.Parallel)
	}
	s.ctx, s.abort = context.WithCancelCause(ctx)
	defer s.abort(nil)
	top, err := s.describe(g.Name, g.Handle, nfs3.Optional[nfs3.Attr]{})
	if err == nil && top.attr.Type == nfs3.TypeDir {
		top.name = ""
		err = s.descend(top, 0)
	} else if err == nil {
		s.settle(top.name, s.act(s, top))
	}
	s.running.Wait()
	if s.ctx.Err() != nil {
		err = context.Cause(s.ctx)
	}
	return s.summary, err
}

// descend starts on each entry of a directory, as its pages come.
func (s *sweep) descend(dir member, depth int) error {
	if depth == maxDepth {
		return fmt.Errorf("groups are nested more than %d deep", maxDepth)
	}
	if s.strict && !view.IsGroup(dir.attr) {
		return ErrOrdinaryDirectory
	}
	// Not READDIRPLUS, which would wait for every member's source.
	for args := (nfs3.ReaddirArgs{Dir: dir.handle, Count: chunkSize}); ; {
		var page nfs3.ReaddirRes
		if err := s.call(nfs3.ProcReaddir, &args, &page, &page.Status); err != nil {
			return fmt.Errorf("cannot list its members: %w", err)
		}
		from := args.Cookie
		for _, entry := range page.Entries {
			if args.Cookie = entry.Cookie; entry.Name == "." || entry.Name == ".." {
				continue
			}
			s.started[depth] <- struct{}{}
			s.running.Go(func() {
				defer func() { <-s.started[depth] }()
				s.visit(path.Join(dir.name, entry.Name), nfs3.DirOp{Dir: dir.handle, Name: entry.Name}, depth)
			})
		}
		if args.Verifier = page.Verifier; page.EOF {
			return nil
		} else if args.Cookie == from {
			return errors.New("cannot list its members: the server's listing does not advance")
		}
	}
}

func (s *sweep) visit(name string, where nfs3.DirOp, depth int) {
	s.active <- struct{}{}
	m, err := s.lookup(name, where)
	nested := err == nil && m.attr.Type == nfs3.TypeDir
	if err == nil && !nested {
		err = s.act(s, m)
	}
	<-s.active
	if nested {
		if err = s.descend(m, depth+1); err == nil {
			return
		}
	}
	s.settle(name, err)
}

// settle counts a member, and reports its failure.
func (s *sweep) settle(name string, err error) {
	_ = s.deliver(func() error { // its failure has ended the sweep
		if s.summary.Members++; err == nil {
			return nil
		}
		s.summary.Failed++
		return s.Failed(name, err)
	})
}

func (s *sweep) lookup(name string, where nfs3.DirOp) (member, error) {
	var found nfs3.LookupRes
	if err := s.call(nfs3.ProcLookup, &where, &found, &found.Status); err != nil {
		return member{}, err
	}
	return s.describe(name, found.Handle, found.Attr)
}

func (s *sweep) describe(name string, handle nfs3.Handle, known nfs3.Optional[nfs3.Attr]) (_ member, err error) {
	res := nfs3.GetattrRes{Attr: known.Value}
	if !known.Set {
		err = s.call(nfs3.ProcGetattr, &nfs3.HandleArgs{Handle: handle}, &res, &res.Status)
	}
	return member{name, handle, res.Attr}, err
}

// deliver runs a callback, one at a time.
func (s *sweep) deliver(callback func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() == nil {
		if err := callback(); err != nil {
			s.abort(err)
		}
	}
	return context.Cause(s.ctx)
}

// call repeats a call, which must be idempotent, while the server asks for patience or the connection is lost.
func (s *sweep) call(procedure uint32, args xdr.Encodable, result xdr.Decodable, status *nfs3.Status) error {
	ctx, cancel := context.WithTimeout(s.ctx, s.Timeout)
	defer cancel()
	why := "its source may be down"
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		switch err := s.Client.Call(ctx, nfs3.Program, nfs3.Version, procedure, args, result); {
		case err == nil && *status != nfs3.ErrJukebox:
			return status.Err()
		case err == nil || ctx.Err() != nil:
		case errors.Is(err, oncrpc.ErrConnection):
			why = "the connection to the gateway is lost"
		default:
			return err
		}
		if sleep.For(ctx, pause) != nil {
			return fmt.Errorf("no answer in %v; %s", s.Timeout, why)
		}
	}
}

func (m member) mustBeFile() error {
	if m.attr.Type == nfs3.TypeReg {
		return nil
	}
	return fmt.Errorf("it is a %s, not a regular file", strings.ReplaceAll(string(transfer.KindOf(m.attr.Type)), "-", " "))
}
