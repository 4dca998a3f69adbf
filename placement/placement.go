// Package placement defines switch functions, the policies that pick the
// partition for a file's bytes or a directory's home, and holds the built-in ones.
//
// A policy sees only partitions that are fit to take data. It decides from what
// it is given, and does no I/O: it runs on the path of every create.
package placement

import (
	"net/netip"
	"time"

	"nfsquared/xref"
)

// File is what is to be placed: something new, or an existing file that might move.
type File struct {
	Name     string
	Path     string // such as /pool/a/b; empty if it is not known
	Kind     xref.Kind
	UID, GID uint32
	Client   netip.Addr // the zero Addr if no client asked, as in a rebalance
	Site     string     // the client's, or else the gateway's
	Size     uint64
	Age      time.Duration // since it was last written
	Idle     time.Duration // since it was last read or written
	Parent   string        // the partition that is home of its directory
	Current  string        // the partition it is on; empty if it is new
}

// Partition is a candidate.
type Partition struct {
	Name           string
	Labels         map[string]string
	Free, Capacity uint64  // in bytes
	Load           float64 // higher is busier
}

// Choice is a policy's answer. The zero Choice leaves the file to the default policy.
type Choice struct {
	Partition string // the name of a candidate
	Why       string // for people, such as "it has the most free space"

	// The file's layout. A field that is zero is inherited.
	Copies      int
	StripeUnit  uint64 // in bytes
	StripeWidth int
}

// Policy is a switch function. Place is called from many goroutines at once, and
// must not change the candidates or their labels, which the callers share.
type Policy interface {
	Place(file File, candidates []Partition) (Choice, error)
}

// Func makes a function a Policy.
type Func func(file File, candidates []Partition) (Choice, error)

// Place calls f.
func (f Func) Place(file File, candidates []Partition) (Choice, error) { return f(file, candidates) }
