package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	etcd "go.etcd.io/etcd/client/v3"

	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// First is the catalog whose owner leads: it stores the pool's settings, and does what only one may do.
const First xref.CatalogID = 1

// Keeper opens and closes the catalogs that this gateway is given.
type Keeper interface {
	// Catalogs lists the pool's catalogs, in order.
	Catalogs() []xref.CatalogID
	// Reaches reports whether this gateway could serve one.
	Reaches(xref.CatalogID) bool
	// Losses counts the times that writes which were not committed may have been lost. Take adds to it.
	Losses() uint64
	Take(context.Context, xref.CatalogID) error
	// Drop may write until ctx ends.
	Drop(context.Context, xref.CatalogID)
}

// term is this gateway's time as the owner of one catalog.
type term struct {
	session *session
	resign  context.CancelFunc
	over    atomic.Bool
}

const (
	assignInterval = 250 * time.Millisecond
	handOverLimit  = 600 * time.Millisecond
	blindAfter     = 2 * time.Second
)

// Lead has duty run whenever this gateway leads, until its context ends. Call it before Join.
func (n *Node) Lead(duty func(context.Context)) { n.duties = append(n.duties, duty) }

// Join makes this gateway one of a pool's. Only those that know the pool's secret can call it, or answer it.
// Call it within Alone, so that one that leaves meanwhile does not take itself for the last.
func (n *Node) Join(ctx context.Context, pool string, secret []byte, keeper Keeper) (err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if err := n.refuseOtherVersions(ctx, pool); err != nil {
		return err
	}
	n.prefix, n.verifierKey, n.keeper = versionKeys+pool+"/", versionKeys+"verifier/"+pool, keeper
	if n.links, err = newLinks(n, secret); err != nil {
		return err
	}
	if err := n.announce(ctx, n.session.Load(), n.opts.Self); err != nil {
		return n.explain(err)
	}
	n.workers.Go(n.watch)
	n.workers.Go(n.assign)
	return nil
}

func (n *Node) gatewayKey(s *session) string {
	return fmt.Sprintf("%s%s%x", n.prefix, gatewaysKey, s.lease)
}

// intact is the condition of every write: that nobody has deleted the keys on which the session stands.
func (n *Node) intact(s *session) []etcd.Cmp {
	conditions := []etcd.Cmp{etcd.Compare(etcd.Value(teamKey), "=", s.team)}
	if s.announced.Load() != 0 {
		conditions = append(conditions, etcd.Compare(etcd.CreateRevision(n.gatewayKey(s)), ">", 0))
	}
	return conditions
}

func (n *Node) announce(ctx context.Context, s *session, self Member) error {
	value, _ := json.Marshal(self) // it cannot fail
	res, err := n.etcd.Txn(ctx).If(n.intact(s)...).Then(etcd.OpPut(n.gatewayKey(s), string(value), etcd.WithLease(s.lease))).Commit()
	if err == nil && res.Succeeded {
		s.announced.CompareAndSwap(0, res.Header.Revision)
	} else if err == nil && n.valid(s) {
		_ = n.disband(ctx, s, keysDeleted) // it is announced again under its next lease
	}
	return err
}

func (n *Node) assign() {
	lastReached := map[xref.CatalogID]time.Time{}
	for tick := time.Tick(assignInterval); ; {
		catalogs, self := n.keeper.Catalogs(), n.opts.Self
		for _, id := range catalogs {
			if lastReached[id].IsZero() || n.keeper.Reaches(id) || n.ID() == "" {
				lastReached[id] = time.Now()
			} else if time.Since(lastReached[id]) > blindAfter {
				self.Blind = append(self.Blind, id)
			}
		}
		self.Leaving, self.Addresses = n.leaving.Load(), ownAddresses()
		if s := n.session.Load(); n.valid(s) {
			n.takeShare(s, self, catalogs)
			n.shareVerifier(s)
		}
		select {
		case <-tick:
		case <-n.nudge:
		case <-n.life.Done():
			return
		}
	}
}

// takeShare does what the view asks of this gateway. What fails is tried again at the next look.
func (n *Node) takeShare(s *session, self Member, catalogs []xref.CatalogID) {
	n.assigning.Lock()
	defer n.assigning.Unlock()
	if n.quit {
		return
	}
	ctx, cancel := context.WithTimeout(s.ctx, etcdTimeout)
	defer cancel()
	v := n.view.Load()
	if known := v.gateway(s.lease); known == nil || !reflect.DeepEqual(known.Member, self) {
		_ = n.announce(ctx, s, self)
		return
	}
	should, terms := v.assignment(catalogs), *n.terms.Load()
	for id, t := range terms {
		if should[id] != s.lease {
			t.resign()
		}
	}
	for _, id := range catalogs {
		// A key of our own with no term is left of a request whose answer was lost.
		owner, key := v.owners[id], n.catalogKey(id)
		switch {
		case terms[id] != nil:
		case should[id] == s.lease && !n.leaving.Load() && (owner == 0 || owner == s.lease):
			res, err := n.etcd.Txn(ctx).If(append(n.intact(s), etcd.Compare(etcd.LeaseValue(key), "=", owner))...).
				Then(etcd.OpPut(key, "", etcd.WithLease(s.lease))).Commit()
			if err == nil && res.Succeeded {
				n.beginTerm(s, id)
			}
		case owner == s.lease:
			n.release(ctx, s, id)
		}
	}
}

// release leaves alone a key that was written after it looked, so that a late request cannot end a later term.
func (n *Node) release(ctx context.Context, s *session, id xref.CatalogID) {
	key := n.catalogKey(id)
	if res, err := n.etcd.Get(ctx, key); err == nil && len(res.Kvs) == 1 && etcd.LeaseID(res.Kvs[0].Lease) == s.lease {
		_, _ = n.etcd.Txn(ctx).If(etcd.Compare(etcd.ModRevision(key), "=", res.Kvs[0].ModRevision)).Then(etcd.OpDelete(key)).Commit()
	}
}

func (n *Node) setTerm(id xref.CatalogID, t *term) {
	n.mu.Lock()
	defer n.mu.Unlock()
	terms := maps.Clone(*n.terms.Load())
	if terms[id] = t; t == nil {
		delete(terms, id)
	}
	n.terms.Store(&terms)
}

func (n *Node) beginTerm(s *session, id xref.CatalogID) {
	ctx, resign := context.WithCancel(s.ctx)
	t := &term{session: s, resign: resign}
	n.setTerm(id, t)
	n.workers.Go(func() {
		defer n.wake()
		defer n.setTerm(id, nil)
		n.serveTerm(ctx, t, id)
		t.over.Store(true)
		ctx, cancel := context.WithTimeout(s.ctx, etcdTimeout)
		defer cancel()
		n.release(ctx, s, id)
	})
}

func (n *Node) serveTerm(ctx context.Context, t *term, id xref.CatalogID) {
	for n.keeper.Take(ctx, id) != nil {
		if sleep.For(ctx, retryDelay/4) != nil {
			return
		}
	}
	n.wake() // to share the new verifier
	var duties sync.WaitGroup
	for _, duty := range n.duties {
		if id == First {
			duties.Go(func() { duty(ctx) })
		}
	}
	<-ctx.Done()
	duties.Wait()
	ctx, cancel := context.WithTimeout(t.session.ctx, handOverLimit)
	defer cancel()
	n.keeper.Drop(ctx, id)
}

// Leave hands this gateway's catalogs to the others. It closes them even if etcd does not answer.
func (n *Node) Leave() {
	n.leaving.Store(true)
	n.wake()
	n.assigning.Lock() // after which no term begins
	for _, t := range *n.terms.Load() {
		t.resign()
	}
	n.assigning.Unlock()
	for len(*n.terms.Load()) > 0 {
		time.Sleep(5 * time.Millisecond)
	}
}

// Quit withdraws the gateway, and reports whether it was the last. Call it within Alone, after Leave.
func (n *Node) Quit(ctx context.Context) (last bool) {
	n.assigning.Lock()
	defer n.assigning.Unlock()
	if n.quit = true; n.prefix == "" {
		return false
	}
	n.session.Load().announced.Store(0)
	res, err := n.etcd.Txn(ctx).Then(
		etcd.OpDelete(n.gatewayKey(n.session.Load())), etcd.OpGet(n.prefix+gatewaysKey, etcd.WithPrefix()),
	).Commit()
	return err == nil && len(res.Responses[1].GetResponseRange().Kvs) == 0
}

// Serving reports whether this gateway is in touch with etcd, is known to the others, and stays.
func (n *Node) Serving() bool {
	s := n.session.Load()
	return n.valid(s) && !n.leaving.Load() && n.view.Load().gateway(s.lease) != nil
}

// Led reports whether a gateway leads, as far as this one can be sure.
func (n *Node) Led() bool {
	v := n.view.Load()
	return n.ID() != "" && v.gateway(v.owners[First]) != nil
}
