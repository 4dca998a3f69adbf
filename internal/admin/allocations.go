package admin

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/config"
	"nfsquared/internal/namespace"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// AllocateArgs make an allocation, or resize one.
type AllocateArgs struct {
	Path safetext.Name `json:"path"`
	Size config.Size   `json:"size"`
	// UID and GID own the directory, if it is new.
	UID uint32 `json:"uid,omitempty"`
	GID uint32 `json:"gid,omitempty"`
}

// AllocationArgs ask for the allocation that a path is in.
type AllocationArgs struct {
	Path      safetext.Name `json:"path"`
	Recursive bool          `json:"recursive,omitempty"`
}

// Allocation is a directory's size and use. Outside every allocation they are the pool's, and the path is "/".
type Allocation struct {
	Path  safetext.Name `json:"path"`
	Size  uint64        `json:"size"`
	Used  uint64        `json:"used"`            // by files, and by the sizes of the allocations within it
	Below []Allocation  `json:"below,omitempty"` // those that are charged to it, if they were asked for
}

const wholePool = "/"

func (s *Server) allocate(ctx context.Context, args AllocateArgs) (Allocation, error) {
	above, name := path.Split(path.Clean("/" + string(args.Path)))
	if above == "/" {
		above, name = above+name, ""
	}
	dir, err := s.engine.Resolve(ctx, above)
	if err != nil {
		return Allocation{}, err
	}
	attrs := namespace.Attrs{Set: namespace.Mode | namespace.UID, Mode: 0o755, UID: args.UID, GID: args.GID}
	if args.GID != 0 {
		attrs.Set |= namespace.GID
	}
	if err := s.Allocate(s.engine.AsRoot(ctx), dir, name, args.Size, attrs); err != nil {
		return Allocation{}, fmt.Errorf("%s: %w", args.Path, err)
	}
	return s.allocation(ctx, AllocationArgs{Path: args.Path})
}

// Refused is a refusal, in words.
type Refused struct {
	Errno syscall.Errno
	Words string
}

func (r Refused) Error() string { return r.Words }

// Allocate is namespace.FS.Allocate, whose refusals it turns into Refused. With no name, dir is a volume's root, and is meant itself.
func (s *Server) Allocate(req *namespace.Request, dir *catalog.Record, name string, size config.Size, attrs namespace.Attrs) (err error) {
	if name == "" {
		err = s.engine.FS.AllocateRoot(req, dir.Ref, uint64(size))
	} else {
		_, err = s.engine.FS.Allocate(req, dir.Ref, name, uint64(size), attrs)
	}
	errno, refused := err.(syscall.Errno) //nolint:errorlint // only a bare Errno is a refusal
	if !refused {
		return err
	}
	words := errno.Error()
	switch errno {
	case syscall.EDQUOT:
		words = fmt.Sprintf("no room for %v in the allocation above", size)
		if above, err := s.AllocationOf(req, dir, false); err == nil {
			words += fmt.Sprintf(": %s has %v free", above.Path, config.Size(above.Size-min(above.Used, above.Size)))
		}
	case syscall.ENOSPC:
		words = fmt.Sprintf("no room for %v in the pool, which can guarantee %v more", size, config.Size(max(s.engine.Pool.Unreserved(0), 0)))
	case syscall.EBUSY:
		words = fmt.Sprintf("more than %v is in use there; choose a larger size, or remove files", size)
	case syscall.ENOTEMPTY:
		words = "it is not empty, and only an empty directory can become an allocation; make a new one, and move the files in"
	case syscall.EEXIST:
		words = "it exists, and is not a directory"
	case syscall.EACCES:
		words = "no permission: to make or resize an allocation takes write permission on the directory that it is in"
	case syscall.EPERM:
		words = "no permission: it is someone else's, in a sticky directory"
	case syscall.EINVAL:
		words = fmt.Sprintf("an allocation has a name of its own, and a size from 1 byte to %v", config.Size(catalog.MaxAllocation))
	}
	return Refused{errno, words}
}

func (s *Server) allocation(ctx context.Context, args AllocationArgs) (Allocation, error) {
	r, err := s.engine.Resolve(ctx, string(args.Path))
	if err != nil {
		return Allocation{}, err
	}
	return s.AllocationOf(s.engine.AsRoot(ctx), r, args.Recursive)
}

// AllocationOf describes the allocation that an object is in, or is, and if asked to those below the object.
func (s *Server) AllocationOf(req *namespace.Request, r *catalog.Record, recursive bool) (Allocation, error) {
	top, err := s.engine.FS.Allocation(req, r)
	var below []namespace.Allocation
	if err == nil && recursive && r.Kind == xref.Directory {
		below, err = s.engine.FS.AllocationsBelow(req, r)
	}
	within := map[xref.Ref][]namespace.Allocation{}
	for _, a := range below {
		within[a.Dir.Holding.In] = append(within[a.Dir.Holding.In], a)
	}
	var describe func(namespace.Allocation) Allocation
	describe = func(a namespace.Allocation) Allocation {
		described, ref := Allocation{Path: wholePool, Size: a.Size, Used: a.Used}, xref.Ref(0)
		if a.Dir != nil {
			described.Path, ref = safetext.Name(s.engine.PathOf(req.Ctx, a.Dir)), a.Dir.Ref
		}
		inner := within[ref]
		delete(within, ref) // damage may have made a loop
		for _, a := range inner {
			described.Below = append(described.Below, describe(a))
		}
		slices.SortFunc(described.Below, func(a, b Allocation) int { return cmp.Compare(a.Path, b.Path) })
		return described
	}
	return describe(top), err
}

// Text is for people.
func (a Allocation) Text() string {
	return safetext.Table(a.rows([][]string{{"SIZE", "USED", "FREE", "PATH"}}, 0))
}

func (a Allocation) rows(rows [][]string, depth int) [][]string {
	name := string(a.Path)
	if name == wholePool {
		name = "(the whole pool)"
	}
	rows = append(rows, []string{size(a.Size), size(a.Used), size(a.Size - min(a.Used, a.Size)), strings.Repeat("  ", depth) + name})
	for _, inner := range a.Below {
		rows = inner.rows(rows, depth+1)
	}
	return rows
}

// settleIfUncovered makes sure that space is really lacking: files that are being written count for more than they take.
// A change waits for a hung journal whatever its deadline, so the work is left to itself if it takes long.
func (s *Server) settleIfUncovered(ctx context.Context) {
	if p := s.engine.Pool; p.Reserved() == 0 || p.Unreserved(0) >= 0 {
		return
	}
	waiting, giveUp := context.WithTimeout(ctx, settlePatience)
	defer giveUp()
	select {
	case s.settling <- struct{}{}:
	case <-waiting.Done():
		return
	}
	s.repairing.Go(func() {
		defer func() { <-s.settling; giveUp() }()
		s.engine.Content.SettleAll(waiting)
		s.engine.Content.FreeUp(waiting)
	})
	<-waiting.Done()
}
