package remote

import (
	"nfsquared/internal/cache"
)

// xids gives a change another xid each time that its server has answered it with JUKEBOX, as RFC 1813 asks.
// knfsd keeps that answer in its reply cache, and would give it to the same xid for ever. While no answer comes,
// the xid stays, so that the server can tell a resend. It is safe for concurrent use.
type xids struct {
	refusals *cache.Cache[uint32, uint32] // by the change's first xid
}

func newXIDs() xids {
	const budget, entryCost = 1 << 20, 64
	return xids{cache.New(budget, func(uint32, uint32) int { return entryCost })}
}

// current depends on the number of refusals alone, so a gateway that has forgotten them goes through the same xids again.
func (x xids) current(first uint32) uint32 {
	const stride = 0x9e3779b1 // odd, and far from the small steps between the parts of a WRITE
	refusals, _ := x.refusals.Get(first)
	return max(first+refusals*stride, 1)
}

func (x xids) refused(first uint32) {
	refusals, _ := x.refusals.Get(first)
	x.refusals.Put(first, refusals+1)
}
