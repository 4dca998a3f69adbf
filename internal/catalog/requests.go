package catalog

import (
	"time"

	"nfsquared/xref"
)

// RequestID identifies a client's call, also when it is sent again. Zero is none.
type RequestID uint64

// A call whose reply was lost in a crash is among the last that the catalog
// committed. It is remembered for as long as a client may take to resend it.
const (
	rememberedRequests = 2048
	resendWindow       = 10 * time.Minute
)

// requests remembers the latest calls that changed the catalog, and what each made.
type requests struct {
	ring []request
	next int

	// inherited are those of earlier epochs. The gateway's reply cache knows the present one's.
	inherited map[RequestID]xref.Ref
	opened    time.Time
	// recent has, in a team, when the present epoch's were made: one that was relayed is in no reply cache.
	recent map[RequestID]recentRequest
}

type request struct {
	id   RequestID
	made xref.Ref
}

type recentRequest struct {
	made xref.Ref
	at   time.Time
}

func (r *requests) add(id RequestID, made xref.Ref) {
	if r.recent != nil {
		if len(r.ring) == rememberedRequests {
			delete(r.recent, r.ring[r.next].id)
		}
		r.recent[id] = recentRequest{made, time.Now()}
	}
	if len(r.ring) < rememberedRequests {
		r.ring = append(r.ring, request{id, made})
		return
	}
	r.ring[r.next] = request{id, made}
	r.next = (r.next + 1) % len(r.ring)
}

// inherit is called once the journal has been replayed.
func (r *requests) inherit(inTeam bool) {
	if inTeam {
		r.recent = map[RequestID]recentRequest{}
	}
	r.inherited, r.opened = make(map[RequestID]xref.Ref, len(r.ring)), time.Now()
	for _, req := range r.ring {
		r.inherited[req.id] = req.made
	}
}

// each visits the requests, oldest first.
func (r *requests) each(visit func(request)) {
	for i := range r.ring {
		visit(r.ring[(r.next+i)%len(r.ring)])
	}
}

// Resent reports whether the operation's call was already carried out in this
// catalog before a restart or by way of another gateway, and what object it made.
func (tx *Txn) Resent() (made xref.Ref, ok bool) {
	if tx.seenFar != nil {
		return tx.farResent()
	}
	r := &tx.c.requests
	if last, ok := r.recent[tx.op.Request]; ok && time.Since(last.at) < resendWindow {
		tx.seen = max(tx.seen, tx.c.lastBatch)
		return last.made, true
	}
	made, ok = r.inherited[tx.op.Request]
	return made, ok && time.Since(r.opened) < resendWindow
}
