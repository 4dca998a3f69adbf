package pool

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strings"
	"sync/atomic"

	"nfsquared/internal/keylock"
	"nfsquared/internal/nfs3"
)

// A disk can run out of inodes, or a user of its file quota, with bytes free. The last inodes go, in this order, to:
//
//  1. backend files and new directories, down to inodeFloor;
//  2. the catalogs' tables, which may also spend most of a reserve of empty files;
//  3. owner files, heads and journals, which every start needs.
//
// A server's figures may be missing, or know nothing of a quota. So a refused CREATE
// counts as no inode left, until the reserve is whole again and a few more files can be made.

const (
	inodePrefix  = "inode-"
	inodeReserve = 32
	// startInodes is the part of the reserve that only a start may spend.
	startInodes = 8
	// With fewer than scarceInodes, reserve included, a catalog takes no more names.
	scarceInodes = 16
	probeInodes  = 8
	// manyInodes stands in for a figure that the server does not give.
	manyInodes = math.MaxInt32
)

// inodes is the part of a reserve that holds inodes, and what is known of the others.
type inodes struct {
	made     atomic.Int64 // files made less files removed, ever
	refused  atomic.Bool  // the server has refused a new file, and has not been seen to take any since
	madeThen atomic.Int64 // made, at the last refusal
	missing  atomic.Int64 // from the reserve
	whole    atomic.Bool  // the reserve was seen to be

	turn    keylock.Set[struct{}] // held to spend or refill, so that a freed inode goes to the one who freed it
	sawNone bool                  // the figures were at zero at the last look; only tend uses it
}

var errNoInodes = fmt.Errorf("it is out of inodes: %w", nfs3.ErrNoSpc)

// inodeFloor is at most what four of the largest checkpoints write.
func inodeFloor(total uint64) int64 { return int64(min(max(total/50, 16), 4096)) }

// freeInodes returns how many more files the disk takes, and how many of those are kept for metadata.
func (p *Partition) freeInodes() (free, kept int64) {
	s := p.space.measured.Load()
	switch {
	case p.reserve.inodes.refused.Load():
		return p.reserve.inodes.madeThen.Load() - p.reserve.inodes.made.Load(), manyInodes
	case s == nil || s.Unknown || s.Files == 0 || s.FreeFiles == 0: // some servers always say 0, so tend tries
		return manyInodes, 0
	}
	free = int64(min(s.FreeFiles, manyInodes))
	for _, sibling := range p.onSameDisk() {
		if m := sibling.space.measured.Load(); m != nil {
			free -= sibling.reserve.inodes.made.Load() - m.made
		}
	}
	return free, inodeFloor(s.Files)
}

// HasInodes reports whether the partition has inodes for new backend files and directories.
func (p *Partition) HasInodes() bool {
	free, kept := p.freeInodes()
	return free > kept
}

// spareInodes returns how many more files the catalogs here can have before they take no more names.
func (p *Partition) spareInodes() int64 {
	free, _ := p.freeInodes()
	return max(free, 0) + inodeReserve - p.reserve.inodes.missing.Load() - scarceInodes
}

// InodesScarce reports whether the catalogs here refuse new names for lack of inodes.
func (p *Partition) InodesScarce() bool { return p.spareInodes() < 0 }

// DirsPerCheckpoint returns how many changed directories the catalog has inodes to write at once.
// Each may need a new file, and so may the table of its record, while the next checkpoint's share is gathering.
func (h *Host) DirsPerCheckpoint() int {
	spare := int64(manyInodes)
	for _, id := range h.place().On {
		if part, err := h.pool.Partition(id); err == nil {
			spare = min(spare, part.spareInodes())
		}
	}
	return int(max(spare/4, 1))
}

// CreateData makes a backend file, unless that would take an inode that is kept for metadata.
func (p *Partition) CreateData(ctx context.Context, path string) error {
	if !p.HasInodes() {
		if _, err := p.client.Stat(ctx, path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return errNoInodes
	}
	return p.reserve.inodes.count(func() error { return p.client.Create(ctx, path) })
}

// count runs create, and notes what that says of the inodes.
func (in *inodes) count(create func() error) error {
	in.made.Add(1) // first, so that those who create at the same time see it
	err := create()
	if err != nil {
		in.made.Add(-1)
	}
	if IsFull(err) {
		in.noteRefusal()
	}
	return err
}

func (in *inodes) noteRefusal() {
	in.madeThen.Store(in.made.Load())
	in.refused.Store(true)
}

// spendOnFile runs create, and again for as long as it lacks an inode that the reserve can give.
func (r *reserve) spendOnFile(ctx context.Context, forStart bool, create func() error) error {
	refusal := r.inodes.count(create)
	if !IsFull(refusal) || ctx.Value(optionalKey{}) != nil {
		return refusal
	}
	turn, err := r.inodes.turn.Lock(ctx, struct{}{})
	if err != nil {
		return err
	}
	defer turn.Unlock()
	names, err := r.inodeFiles(ctx)
	if err != nil {
		return refusal
	}
	for ; IsFull(refusal) && len(names) > startInodes*rank(!forStart); names = names[1:] {
		r.inodes.whole.Store(false)
		if r.store.Remove(ctx, reserveDir+"/"+names[0]) != nil {
			break
		}
		r.inodes.missing.Add(1)
		refusal = create()
	}
	return refusal
}

// inodeFiles lists the reserve's empty files. The caller has the turn.
func (r *reserve) inodeFiles(ctx context.Context) ([]string, error) {
	names, err := r.store.Names(ctx, reserveDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, inodePrefix) })
	r.inodes.missing.Store(int64(max(inodeReserve-len(names), 0)))
	return names, nil
}

func (r *reserve) refillInodes(ctx context.Context) error {
	turn, err := r.inodes.turn.Lock(ctx, struct{}{})
	if err != nil {
		return err
	}
	defer turn.Unlock()
	names, err := r.inodeFiles(ctx)
	for i := 0; err == nil && i < inodeReserve && r.inodes.missing.Load() > 0; i++ {
		if name := fmt.Sprint(inodePrefix, i); !slices.Contains(names, name) {
			if err = r.inodes.count(func() error { return r.store.Create(ctx, reserveDir+"/"+name) }); err == nil {
				r.inodes.missing.Add(-1)
			}
		}
	}
	r.inodes.whole.Store(err == nil)
	return err
}

// tendInodes refills the reserve, and tries whether a server that seems to have no inodes takes files.
func (p *Partition) tendInodes(ctx context.Context) {
	in, s := &p.reserve.inodes, p.space.measured.Load()
	none := s != nil && s.Files > 0 && s.FreeFiles == 0
	doubtful := in.refused.Load() || none && !in.sawNone
	in.sawNone = none
	if doubtful || !in.whole.Load() && (p.room() >= reserveFiles*reserveSize || !p.HasInodes()) {
		if p.reserve.refillInodes(p.Fence(ctx)) == nil && doubtful {
			p.ProbeInodes(ctx)
		}
	}
}

// ProbeInodes finds out whether the server takes new files, by making a few.
func (p *Partition) ProbeInodes(ctx context.Context) {
	ctx, cancel := p.UnlessGone(p.Fence(ctx))
	defer cancel()
	var err error
	for i := 0; err == nil && i < probeInodes; i++ {
		name := fmt.Sprintf("%s/probe-%d", reserveDir, i)
		if err = p.client.Create(ctx, name); err == nil {
			defer func() { _ = p.client.Remove(ctx, name) }() // or the next probe does
		}
	}
	if err == nil {
		p.reserve.inodes.refused.Store(false)
	} else if IsFull(err) {
		p.reserve.inodes.noteRefusal()
	}
}
