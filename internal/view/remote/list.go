package remote

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

const (
	maxTransfer = 1 << 20
	minPage     = 4 << 10 // go-nfs refuses less
	maxPage     = 128 << 10

	maxRestarts     = 4
	parallelLookups = 16
)

// Page returns the entries after a cookie, in about size bytes. They may lack attributes and handles.
func (s *Source) Page(ctx context.Context, dir string, cookie uint64, verifier nfs3.Verifier, size uint32) (res nfs3.ReaddirplusRes, err error) {
	size = min(max(size, minPage), maxPage)
	args := nfs3.ReaddirplusArgs{Dir: nfs3.Handle(dir), Cookie: cookie, Verifier: verifier, DirCount: size, MaxCount: size}
	if err = s.Call(ctx, Request{Procedure: nfs3.ProcReaddirplus, Args: &args}, &res); errors.Is(err, nfs3.ErrNotSupp) {
		var plain nfs3.ReaddirRes
		err = s.Call(ctx, Request{Procedure: nfs3.ProcReaddir, Args: &nfs3.ReaddirArgs{Dir: args.Dir, Cookie: cookie, Verifier: verifier, Count: size}}, &plain)
		res = nfs3.ReaddirplusRes{DirAttr: plain.DirAttr, Verifier: plain.Verifier, EOF: plain.EOF}
		for _, e := range plain.Entries {
			res.Entries = append(res.Entries, nfs3.EntryPlus{FileID: e.FileID, Name: e.Name, Cookie: e.Cookie})
		}
	}
	switch {
	case err != nil:
	case !res.EOF && (len(res.Entries) == 0 || res.Entries[len(res.Entries)-1].Cookie == cookie):
		err = fmt.Errorf("%s: the server does not move on in a directory", s)
	case slices.ContainsFunc(res.Entries, func(e nfs3.EntryPlus) bool { return !view.ValidName(e.Name) && !IsDots(e.Name) }):
		err = fmt.Errorf("%s: the server lists a name that no directory can have", s)
	}
	return res, err
}

// IsDots reports whether a name is "." or "..".
func IsDots(name string) bool { return name == "." || name == ".." }

// List implements view.Source.
func (s *Source) List(ctx context.Context, dir view.Object) (children []view.Child, err error) {
	for range maxRestarts {
		if children, err = s.listOnce(ctx, dir.Ref); !errors.Is(err, nfs3.ErrBadCookie) {
			break
		}
	}
	if errors.Is(err, nfs3.ErrBadCookie) {
		err = &Down{Source: s.name, Cause: errors.New("the directory keeps changing while it is listed")}
	}
	if err != nil {
		return nil, err
	}
	var lookups errgroup.Group
	lookups.SetLimit(parallelLookups)
	for i := range children {
		if c := &children[i]; c.Ref == "" {
			lookups.Go(func() error { c.Object, c.Err = s.Lookup(ctx, dir, c.Name); return nil })
		}
	}
	_ = lookups.Wait() // each child has its own error
	return slices.DeleteFunc(children, func(c view.Child) bool { return errors.Is(c.Err, nfs3.ErrNoEnt) }), nil
}

func (s *Source) listOnce(ctx context.Context, dir string) (children []view.Child, _ error) {
	var (
		cookie   uint64
		verifier nfs3.Verifier
	)
	for seen, total := map[string]bool{}, 0; total <= view.MaxListing; {
		page, err := s.Page(ctx, dir, cookie, verifier, maxPage)
		if err != nil {
			return nil, err
		}
		for _, e := range page.Entries {
			if cookie = e.Cookie; IsDots(e.Name) || seen[e.Name] {
				continue
			}
			c := view.Child{Name: e.Name}
			if e.Attr.Set && e.Handle.Set {
				c.Object = view.Object{Ref: string(e.Handle.Value), Attr: e.Attr.Value}
			}
			children, seen[e.Name] = append(children, c), true
		}
		if page.EOF {
			return children, nil
		}
		verifier, total = page.Verifier, total+len(page.Entries)
	}
	return nil, view.ErrTooMany
}
