package admin

import (
	"context"
	"fmt"
	"slices"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/safetext"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// PathArgs name one object, as in /pool/a/b.
type PathArgs struct {
	Path safetext.Name `json:"path"`
}

// Location says where an object is stored.
type Location struct {
	Path   safetext.Name `json:"path"`
	Kind   string        `json:"kind"`
	Object xref.Ref      `json:"object"`
	Size   uint64        `json:"size"`
	Home   string        `json:"home"` // the partition that has its record
	// Partitions hold a file's bytes, in Files. A file that was never written has no backend file yet.
	Partitions []string      `json:"partitions"`
	Files      []BackendFile `json:"files"`
}

// BackendFile is a file within a partition's export.
type BackendFile struct {
	Partition string        `json:"partition"`
	Path      safetext.Name `json:"path"`
	// Length is set for a part of a directory file. What follows it is an unfinished tail.
	Length uint64 `json:"length,omitempty"`
}

// Asking where something is first gives it this long to get there.
const settlePatience = 2 * time.Second

func (s *Server) homeOf(ref xref.Ref) string {
	return s.engine.Pool.NameOf(s.engine.Pool.Config().HostOf(ref.Home()))
}

// settled returns an object, once its bytes have got to their partitions if that is soon.
func (s *Server) settled(ctx context.Context, r *catalog.Record) *catalog.Record {
	if r.Unsettled() {
		soon, cancel := context.WithTimeout(ctx, settlePatience)
		defer cancel()
		if settled, err := s.engine.Content.Settle(&catalog.Op{Ctx: soon}, r.Ref); err == nil {
			return settled
		}
	}
	return r
}

// byPath turns what describes an object into a route.
func byPath[Result any](s *Server, describe func(context.Context, *catalog.Record, safetext.Name) (Result, error),
) func(context.Context, PathArgs) (Result, error) {
	return func(ctx context.Context, args PathArgs) (result Result, err error) {
		r, err := s.engine.Resolve(ctx, string(args.Path))
		if err != nil {
			return result, err
		}
		return describe(ctx, r, args.Path)
	}
}

// partitionsOf returns the names of the partitions that hold a file's bytes.
func (s *Server) partitionsOf(r *catalog.Record) []string {
	names := []string{}
	for _, piece := range r.Layout {
		if name := s.engine.Pool.NameOf(piece.Partition); piece.Live() && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// Locate says where the object at a path is stored.
func (s *Server) Locate(ctx context.Context, r *catalog.Record, path safetext.Name) (at Location, err error) {
	r = s.settled(ctx, r)
	at = Location{
		Path: path, Kind: r.Kind.String(), Object: r.Ref, Size: r.Size, Home: s.homeOf(r.Ref),
		Partitions: s.partitionsOf(r), Files: []BackendFile{},
	}
	for _, piece := range r.Layout {
		if piece.Live() && (piece.Made || r.Writing != 0) {
			at.Files = append(at.Files, BackendFile{Partition: s.engine.Pool.NameOf(piece.Partition), Path: safetext.Name(piece.File(r.Ref))})
		}
	}
	if r.Kind == xref.Directory {
		at.Files, err = s.directoryFiles(ctx, r.Ref)
	}
	return at, err
}

func (s *Server) directoryFiles(ctx context.Context, dir xref.Ref) ([]BackendFile, error) {
	c, err := s.engine.Catalogs.Get(dir.Home())
	if err != nil {
		return nil, err
	}
	parts, err := c.DirectoryFiles(ctx, dir)
	files := make([]BackendFile, len(parts))
	for i, part := range parts {
		files[i] = BackendFile{s.homeOf(dir), safetext.Name(part.Path), part.Length}
	}
	return files, err
}

// DumpArgs ask for a page of a directory.
type DumpArgs struct {
	Path  safetext.Name `json:"path"`
	After stored.Cookie `json:"after,omitempty"` // the Next of the page before
}

// Directory is a page of a directory file.
type Directory struct {
	Path    safetext.Name `json:"path"`
	Object  xref.Ref      `json:"object"`
	Home    string        `json:"home"`
	Files   []BackendFile `json:"files"` // its parts, oldest first; on the first page only
	Entries []Entry       `json:"entries"`
	Next    stored.Cookie `json:"next,omitempty"` // if there is another page
}

// Entry is a name, and the reference that it holds.
type Entry struct {
	Name   safetext.Name `json:"name"`
	Kind   string        `json:"kind"`
	Object xref.Ref      `json:"object"`
	Home   string        `json:"home"`
	Cookie stored.Cookie `json:"cookie"`
}

const dumpPage = 4096

func (s *Server) dump(ctx context.Context, args DumpArgs) (Directory, error) {
	r, err := s.engine.Resolve(ctx, string(args.Path))
	if err != nil {
		return Directory{}, err
	}
	if r.Kind != xref.Directory {
		return Directory{}, fmt.Errorf("%s is not a directory; `nfsq where` describes a %s", args.Path, r.Kind)
	}
	d := Directory{Path: args.Path, Object: r.Ref, Home: s.homeOf(r.Ref), Entries: []Entry{}}
	if args.After == 0 {
		if d.Files, err = s.directoryFiles(ctx, r.Ref); err != nil {
			return d, err
		}
	}
	page, err := s.engine.FS.List(s.engine.AsRoot(ctx), r.Ref, max(args.After, stored.FirstCookie-1), dumpPage)
	if err != nil {
		return d, fmt.Errorf("%s: %w", args.Path, err)
	}
	for _, e := range page.Entries {
		d.Entries = append(d.Entries, Entry{safetext.Name(e.Name), e.Kind.String(), e.Ref, s.homeOf(e.Ref), e.Cookie})
		if !page.EOF {
			d.Next = e.Cookie
		}
	}
	return d, nil
}
