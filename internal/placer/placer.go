// Package placer runs the switch functions: it finds the policy for a place in
// the tree, offers it the partitions that are fit, and stands in when it fails.
package placer

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"nfsquared/internal/cache"
	"nfsquared/internal/catalog"
	"nfsquared/internal/pool"
	"nfsquared/placement"
	"nfsquared/xref"
)

// Options configure a Placer.
type Options struct {
	// Default places where no stored policy applies. If it is nil, weighted-free does.
	Default placement.Policy
	Site    string // the gateway's
	Log     *slog.Logger
}

// Origin is where a request comes from.
type Origin struct {
	Client netip.Addr
	Site   string
}

// Placer is safe for concurrent use.
type Placer struct {
	pool     *pool.Pool
	catalogs *catalog.Set
	opts     Options
	fallback *Policy
	born     time.Time

	last     atomic.Pointer[snapshot]
	policies atomic.Pointer[policies]
	places   *cache.Cache[xref.Ref, place]
	renames  atomic.Uint64

	shortfalls shortfalls
}

// New returns the placer of a pool.
func New(p *pool.Pool, catalogs *catalog.Set, opts Options) *Placer {
	placer := &Placer{
		pool: p, catalogs: catalogs, opts: opts, born: time.Now(),
		places: cache.New(4<<20, func(_ xref.Ref, at place) int { return 96 + len(at.path) }),
	}
	placer.fallback, _ = Compile(Rule{Name: "weighted-free"}) // a built-in
	return placer
}

// place is where a directory is, and the policy there.
type place struct {
	path     string
	policy   *Policy
	policies *policies // with renames, what the rest was worked out from
	renames  uint64
}

// PathsChanged is called after a directory was renamed.
func (p *Placer) PathsChanged() { p.renames.Add(1) }

// pathLife is how long a gateway of a team goes by a path, since it hears of no other's renames.
const pathLife = time.Second

func (p *Placer) pathsVersion() uint64 {
	if p.pool.Team() == nil {
		return p.renames.Load()
	}
	return p.renames.Load() + uint64(time.Since(p.born)/pathLife)
}

// A create does not wait longer than this for the directories above it.
const ancestorPatience = time.Second

// placeOf walks up from a directory until it meets one whose place is known.
func (p *Placer) placeOf(ctx context.Context, dir xref.Ref) (place, error) {
	at := place{policies: p.current(), renames: p.pathsVersion()}
	at.policy = at.policies.root // of every volume that has none of its own
	var below []*catalog.Record
	for ref := dir; ; ref = below[len(below)-1].Parent {
		if known, ok := p.places.Get(ref); ok && known.policies == at.policies && known.renames == at.renames {
			at = known
			break
		}
		if len(below) == 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, ancestorPatience)
			defer cancel()
		}
		r, err := p.ancestor(ctx, ref)
		if err != nil {
			return at, err
		}
		if below = append(below, r); r.Parent == ref {
			break
		}
	}
	for i := len(below) - 1; i >= 0; i-- {
		at.path = Below(at.path, below[i].Name)
		if policy := at.policies.byDir[below[i].Ref]; policy != nil {
			at.policy = policy
		}
		p.places.Put(below[i].Ref, at)
	}
	return at, nil
}

func (p *Placer) ancestor(ctx context.Context, ref xref.Ref) (*catalog.Record, error) {
	c, err := p.catalogs.Get(ref.Home())
	if err != nil || !c.Up() || ctx.Err() != nil {
		return nil, fmt.Errorf("a directory above it is out of reach: %w", pool.ErrDown)
	}
	r, err := p.catalogs.Record(&catalog.Op{Ctx: ctx}, ref)
	if r == nil && err == nil {
		err = syscall.ESTALE
	}
	return r, err
}

// Path returns a directory's path, such as /pool/a/b. A long one is cut, as by Below.
func (p *Placer) Path(ctx context.Context, dir xref.Ref) (string, error) {
	at, err := p.placeOf(ctx, dir)
	return at.path, err
}

// PolicyAt returns the policy that applies in a directory.
func (p *Placer) PolicyAt(ctx context.Context, dir xref.Ref) (*Policy, error) {
	at, err := p.placeOf(ctx, dir)
	return at.policy, err
}

// Describe returns a record as policies see it, under a name in the directory at dirPath.
func (p *Placer) Describe(r *catalog.Record, dir xref.Ref, dirPath, name string) placement.File {
	config := p.pool.Config()
	f := placement.File{
		Name: name, Kind: r.Kind, UID: r.UID, GID: r.GID, Size: r.Size, Site: p.opts.Site,
		Parent: p.pool.NameOf(config.HostOf(dir.Home())),
	}
	if dirPath != "" {
		f.Path = dirPath + "/" + name
	}
	if r.Ref != 0 {
		now := catalog.Now()
		f.Age, f.Idle = max(time.Duration(now-r.Mtime), 0), max(time.Duration(now-max(r.Mtime, r.Atime, r.LastRead)), 0)
	}
	if len(r.Layout) > 0 {
		f.Current = p.pool.NameOf(r.Layout[0].Partition)
	}
	return f
}

// Decision is what a policy chose, and why.
type Decision struct {
	ID pool.ID
	placement.Choice
	Failure error // of the policy, if the default had to stand in
}

// Decide runs a policy. With no candidate, the decision is empty.
func (p *Placer) Decide(policy *Policy, f placement.File, among Candidates) (d Decision) {
	if len(among.ids) == 0 {
		return d
	}
	if d.Choice, d.Failure = policy.run(f, among); d.Failure != nil || d.Partition == "" {
		d.Choice, _ = p.fallback.run(f, among) // a built-in does not fail
	}
	d.ID = among.ID(d.Partition)
	return d
}

func (p *Placer) choose(op *catalog.Op, r *catalog.Record, from Origin, among Candidates) Decision {
	at := place{policy: p.current().everywhere}
	if at.policy == nil {
		// With an ancestor out of reach the pool's policy places the file. A rebalance puts that right.
		var err error
		if at, err = p.placeOf(op.Ctx, r.Parent); err != nil {
			at.policy = at.policies.root
		}
	}
	f := p.Describe(r, r.Parent, at.path, r.Name)
	f.Client, f.Site, f.Current = from.Client, p.Site(from.Site), ""
	d := p.Decide(at.policy, f, among)
	if d.Failure != nil && at.policy.noteFailure(d.Failure) {
		p.opts.Log.Warn("the placement policy failed; the default stands in", "policy", at.policy.Name, "err", d.Failure)
	}
	return d
}

// first picks the partition for the first piece of a file that has no bytes yet.
func (p *Placer) first(op *catalog.Op, r *catalog.Record, from Origin, on []pool.ID) (Decision, error) {
	s := p.snapshot()
	if len(s.files.ids) > 0 {
		d := p.choose(op, r, from, s.files.Among(on))
		if part, err := p.pool.Partition(d.ID); err == nil && Unfit(part) == "" {
			return d, nil
		}
	}
	// The snapshot may be older than a partition's filling up, going down or coming back.
	p.last.Store(nil)
	switch s = p.snapshot(); {
	case len(s.files.ids) > 0:
		return p.choose(op, r, from, s.files.Among(on)), nil
	case s.spare != 0:
		return Decision{ID: s.spare}, nil
	case s.waiting && r.Ref != 0:
		return Decision{}, fmt.Errorf("no partition with room answers: %w", pool.ErrDown)
	case r.Ref != 0:
		return Decision{}, syscall.ENOSPC
	}
	// An empty file takes no room, and is placed again when it is written.
	for _, m := range s.config.Members {
		if m.Role == pool.Active {
			return Decision{ID: m.ID}, nil
		}
	}
	return Decision{}, syscall.ENOSPC
}

// Directory picks the home of a new directory.
func (p *Placer) Directory(op *catalog.Op, r *catalog.Record, from Origin) xref.CatalogID {
	s := p.snapshot()
	if len(s.dirs.ids) == 0 {
		return r.Parent.Home()
	}
	return s.catalogs[p.choose(op, r, from, s.dirs).ID]
}
