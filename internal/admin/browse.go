package admin

import (
	"context"
	"fmt"
	"time"

	"nfsquared/internal/safetext"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Page is a part of a directory, in the order of its file. What is not a directory has no entries.
type Page struct {
	Path    safetext.Name `json:"path"`
	Kind    string        `json:"kind"`
	Total   uint64        `json:"total"` // entries on all pages
	Entries []PageEntry   `json:"entries"`
	Next    stored.Cookie `json:"next,omitempty"` // if there is another page
}

// PageEntry is a name, and where its object is stored.
type PageEntry struct {
	Name         safetext.Name `json:"name"`
	Kind         string        `json:"kind"`
	Home         string        `json:"home"`
	*PageDetails               // nil while its record is out of reach
}

// PageDetails come from an object's record.
type PageDetails struct {
	Size        uint64    `json:"size"`
	Mtime       time.Time `json:"mtime"`
	Partitions  []string  `json:"partitions"`
	NeedsRepair bool      `json:"needs_repair"`
}

const browsePage = 200

// browse differs from dump in that it reads records, and has nothing written first.
func (s *Server) browse(ctx context.Context, args DumpArgs) (Page, error) {
	dir, err := s.engine.Resolve(ctx, string(args.Path))
	if err != nil {
		return Page{}, err
	}
	page := Page{Path: args.Path, Kind: dir.Kind.String(), Total: dir.Entries, Entries: []PageEntry{}}
	if dir.Kind != xref.Directory {
		return page, nil
	}
	req := s.engine.AsRoot(ctx)
	listing, err := s.engine.FS.List(req, dir.Ref, max(args.After, stored.FirstCookie-1), browsePage)
	if err != nil {
		return page, fmt.Errorf("%s: %w", args.Path, err)
	}
	for i, r := range s.engine.FS.Peek(req, listing) {
		e := listing.Entries[i]
		entry := PageEntry{Name: safetext.Name(e.Name), Kind: e.Kind.String(), Home: s.homeOf(e.Ref)}
		if r != nil {
			entry.PageDetails = &PageDetails{r.Size, time.Unix(0, int64(r.Mtime)), s.partitionsOf(r), r.Wanting()}
		}
		if page.Entries = append(page.Entries, entry); !listing.EOF {
			page.Next = e.Cookie
		}
	}
	return page, nil
}
