package cluster

import (
	"context"
	"errors"

	etcd "go.etcd.io/etcd/client/v3"

	"nfsquared/internal/oncrpc"
	"nfsquared/internal/peer"
	"nfsquared/xref"
)

// Forwarded answers the calls of clients that other gateways pass on.
type Forwarded struct {
	// Quick must not block. If it returns false, Serve runs.
	Quick func(*oncrpc.Call) bool
	// Serve returns nil, oncrpc.ErrDeclined or oncrpc.ErrNoReply.
	Serve func(context.Context, *oncrpc.Call) error
}

// Receive says how forwarded calls are answered. Call it before Join.
func (n *Node) Receive(f Forwarded) { n.guests = f }

// Forward makes one attempt to have a catalog's owner answer a client's call.
// Unless it fails with oncrpc.ErrDeclined, the call may have run.
func (n *Node) Forward(ctx context.Context, to xref.CatalogID, c *oncrpc.Call) error {
	client, err := n.link(lane{n.view.Load().owners[to], procForward})
	if err == nil {
		err = c.Forward(ctx, client, oncrpc.Request{Program: program, Version: version, Procedure: procForward})
	}
	if errors.Is(err, peer.ErrNotHere) {
		return oncrpc.ErrDeclined
	}
	return err
}

func (n *Node) answerAtOnce(c *oncrpc.Call) (answered bool) {
	return c.Procedure == procForward && c.Unwrap(func(c *oncrpc.Call) error {
		if answered = n.guests.Quick(c); !answered {
			return oncrpc.ErrDeclined
		}
		return nil
	}) == nil && answered
}

// At returns a team in which one gateway is asked whatever the catalog, for what only its machine can do.
// A Once call to it fails at once where a team's would wait.
func (n *Node) At(g Gateway) peer.Team { return single{n, g.lease} }

type single struct {
	*Node
	lease etcd.LeaseID
}

var errUnreachable = errors.New("the gateway cannot be reached")

func (single) Owns(xref.CatalogID) bool { return true }

func (s single) Send(ctx context.Context, to xref.CatalogID, method string, args []byte) ([]byte, error) {
	result, err := s.send(ctx, s.lease, to, method, args)
	if errors.Is(err, peer.ErrNotHere) {
		err = errUnreachable
	}
	return result, err
}
