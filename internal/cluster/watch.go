package cluster

import (
	"cmp"
	"context"
	"time"

	etcd "go.etcd.io/etcd/client/v3"

	"nfsquared/internal/sleep"
)

// lookInterval is how often the keys are read though the watch has said nothing. A watch stays
// silent when etcd is restored from a snapshot, since it waits for a revision that is far ahead.
const lookInterval = time.Second

// watch keeps the view up to date. It starts over with each lease, since etcd may have been wiped.
func (n *Node) watch() {
	for ; n.life.Err() == nil; _ = sleep.For(n.life, retryDelay) {
		n.follow(n.session.Load())
	}
}

func (n *Node) follow(s *session) {
	ctx, cancel := context.WithCancel(etcd.WithRequireLeader(s.ctx))
	defer cancel()
	if n.look(ctx, s) != nil {
		return
	}
	// Watch itself can wait for etcd, so it must not hold up the looks.
	changed, from := make(chan struct{}, 1), n.view.Load().revision+1
	n.workers.Go(func() {
		defer cancel()
		for changes := range n.etcd.Watch(ctx, versionKeys, etcd.WithPrefix(), etcd.WithRev(from)) {
			if changes.Err() != nil { // as when the revision has been compacted
				return
			}
			select {
			case changed <- struct{}{}:
			default:
			}
		}
	})
	for tick := time.Tick(lookInterval); ; {
		select {
		case <-changed:
		case <-tick:
		case <-ctx.Done():
			return
		}
		if n.look(ctx, s) != nil {
			return
		}
	}
}

// look reads the pool's keys, and makes them the view unless they show that etcd has lost something.
func (n *Node) look(ctx context.Context, s *session) error {
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	// What was written before the read must be in it. Revisions could not say what that is: they can go back.
	terms, announced := *n.terms.Load(), s.announced.Load() != 0
	read := []etcd.Op{etcd.OpGet(n.prefix, etcd.WithPrefix()), etcd.OpGet(n.verifierKey)}
	res, err := n.etcd.Txn(ctx).If(etcd.Compare(etcd.Value(teamKey), "=", s.team)).Then(read...).Else(read...).Commit()
	if err != nil {
		return err
	}
	v := n.viewOf(s, res)
	lacksKeys := announced && s.announced.Load() != 0 && v.gateway(s.lease) == nil
	for id, t := range terms {
		lacksKeys = lacksKeys || t.session == s && v.owners[id] != s.lease && !t.over.Load()
	}
	switch {
	case res.Succeeded && v.contradicts(n.view.Load()):
		return n.disband(ctx, s, "etcd has gone back in time, as when it is restored from a snapshot")
	case !res.Succeeded || lacksKeys && n.valid(s):
		return n.disband(ctx, s, keysDeleted)
	}
	n.links.keep(v)
	n.view.Store(v)
	n.wake()
	return nil
}

// contradicts reports whether a view cannot have come after an earlier one. A restored etcd's revision may have
// passed the earlier one's by now, but then a key that claims to be older than that view is not in it.
func (v *view) contradicts(earlier *view) bool {
	if v.team != earlier.team {
		return false
	}
	for key, revision := range v.written {
		if revision <= earlier.revision && revision != earlier.written[key] {
			return true
		}
	}
	return v.revision < earlier.revision
}

const keysDeleted = "keys of this pool were deleted from etcd"

// disband is for when etcd has lost keys under living leases, so that others may still take themselves for owners.
// It makes that a wiped etcd: a team of a new name waits until the old one has let the partitions go.
func (n *Node) disband(ctx context.Context, s *session, why string) error {
	n.opts.Log.Warn(why + "; the gateways stop, and join anew")
	n.disbanded.Store(&s.team)
	defer s.lose()
	_, err := n.etcd.Txn(ctx).If(etcd.Compare(etcd.Value(teamKey), "=", s.team)).Then(etcd.OpDelete(teamKey)).Commit()
	return cmp.Or(err, context.Canceled)
}
