package view

import (
	"context"
	"slices"

	"nfsquared/internal/nfs3"
)

// Caller is the user for whom a tree is looked at. Without one the look is the operator's, and nothing is checked.
type Caller struct {
	UID, GID uint32
	Groups   []uint32
}

type callerKey struct{}

// As returns a context in which sources are asked for c, or for the operator if that is nil.
func As(ctx context.Context, c *Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, c)
}

// CallerOf returns nil for the operator.
func CallerOf(ctx context.Context) *Caller {
	c, _ := ctx.Value(callerKey{}).(*Caller)
	return c
}

// Right is a set of the bits that a mode has for each class of user.
type Right uint32

// The rights.
const (
	Execute Right = 1 << iota
	Write
	Read
)

// Owns reports whether c may do what only an object's owner may.
func (c *Caller) Owns(a *nfs3.Attr) bool { return c == nil || c.UID == 0 || c.UID == a.UID }

// InGroup reports whether c is a member of a group.
func (c *Caller) InGroup(gid uint32) bool { return c.GID == gid || slices.Contains(c.Groups, gid) }

// May reports whether an object's mode gives c all of some rights.
func (c *Caller) May(a *nfs3.Attr, want Right) bool {
	granted := Right(a.Mode)
	switch {
	case c == nil:
		return true
	case c.UID == 0:
		return want&Execute == 0 || a.Type == nfs3.TypeDir || a.Mode&0o111 != 0
	case c.UID == a.UID:
		granted >>= 6
	case c.InGroup(a.GID):
		granted >>= 3
	}
	return granted&want == want
}

// Sum is equal for callers who have the same rights.
func (c *Caller) Sum() uint64 {
	if c == nil {
		return 0
	}
	sum := mix(mix(1, uint64(c.UID)), uint64(c.GID))
	for _, gid := range c.Groups {
		sum = mix(sum, uint64(gid))
	}
	return sum
}
