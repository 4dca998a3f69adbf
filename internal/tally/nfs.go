package tally

import (
	"sync/atomic"

	"nfsquared/internal/nfs3"
)

// Mishap is a kind of NFS error, by who has to act on it.
type Mishap int

// The mishaps.
const (
	Refused Mishap = iota // the client asked for what is not there, or not allowed
	Stale
	Full
	Delayed // the client was told to try again, or left to resend
	Failed

	mishaps
)

func (m Mishap) String() string {
	return [mishaps]string{"refused", "stale", "full", "delayed", "failed"}[m]
}

// MishapOf takes any status but OK.
func MishapOf(status nfs3.Status) Mishap {
	switch status {
	case nfs3.ErrStale, nfs3.ErrBadHandle:
		return Stale
	case nfs3.ErrNoSpc:
		return Full
	case nfs3.ErrJukebox:
		return Delayed
	case nfs3.ErrIO, nfs3.ErrServerFault:
		return Failed
	}
	return Refused
}

// Procedure counts the calls of one NFS procedure.
type Procedure struct {
	Received, Sent atomic.Uint64 // bytes
	Took           Histogram
	Mishaps        [mishaps]atomic.Uint64
}

// NFS counts a server's calls, by procedure number.
type NFS [nfs3.ProcCount]Procedure
