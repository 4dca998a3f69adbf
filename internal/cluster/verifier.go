package cluster

import (
	"context"
	"math/rand/v2"
	"strconv"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
)

// All gateways show clients one write verifier, since some clients keep one for a whole mount. It lies in etcd.
// A gateway that may have lost writes, or that takes a catalog, stores a new random one before it answers again.
//
// What keeps that safe: after a loss, a gateway shows only values that were stored at or after its own, and no value
// is shown anywhere before it is stored. So none of them can have been given out for a write that was lost.
// If etcd does not answer in time, the gateway shows a value of its own, which is never stored, and keeps trying.

// verifier is a value, and when it was stored.
type verifier struct {
	value    uint64
	team     string // revisions compare only within one; empty if it was not stored
	revision int64
}

// ownVerifier is the last that this gateway has drawn.
type ownVerifier struct {
	verifier
	losses uint64 // that had been counted before
}

// verifierWait bounds the only wait of a client's call for etcd.
const verifierWait = 500 * time.Millisecond

// Verifier implements peer.Team.
func (n *Node) Verifier(losses uint64) uint64 {
	own := n.verifier.Load()
	if own == nil || own.losses < losses {
		own = n.drawVerifier(own, losses)
	}
	if stored := n.view.Load().verifier; own.team != "" && stored.team == own.team && stored.revision > own.revision {
		return stored.value
	}
	return own.value
}

// drawVerifier replaces an outdated verifier, unless another caller has done so meanwhile.
func (n *Node) drawVerifier(outdated *ownVerifier, losses uint64) *ownVerifier {
	n.drawing.Lock()
	defer n.drawing.Unlock()
	own := n.verifier.Load()
	if own != outdated && own.losses >= losses {
		return own
	}
	next := &ownVerifier{verifier{value: rand.Uint64()}, losses}
	if own != nil && own.losses >= losses {
		if next.losses = own.losses; own.team == "" {
			next.value = own.value // clients need not write again for each attempt that fails
		}
	}
	if stored, ok := n.storeVerifier(); ok {
		next.verifier = stored
	}
	n.verifier.Store(next)
	return next
}

func (n *Node) storeVerifier() (_ verifier, ok bool) {
	s := n.session.Load()
	if !n.valid(s) || s.announced.Load() == 0 { // as before Join
		return verifier{}, false
	}
	ctx, cancel := context.WithTimeout(s.ctx, verifierWait)
	defer cancel()
	value := rand.Uint64()
	res, err := n.etcd.Txn(ctx).If(n.intact(s)...).Then(etcd.OpPut(n.verifierKey, strconv.FormatUint(value, 16))).Commit()
	if err != nil || !res.Succeeded {
		return verifier{}, false
	}
	return verifier{value, s.team, res.Header.Revision}, true
}

// shareVerifier tells the others of a loss before any client asks, and stores again what etcd has missed or lost.
func (n *Node) shareVerifier(s *session) {
	own, losses, v := n.verifier.Load(), n.keeper.Losses(), n.view.Load()
	if own == nil || own.losses < losses || own.team != s.team || v.team == own.team && v.revision >= own.revision && v.verifier.revision < own.revision {
		n.drawVerifier(own, losses)
	}
}
