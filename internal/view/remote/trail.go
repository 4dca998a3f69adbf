package remote

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// Trail is the views that a call has come through. It travels as the machine name of the call's
// credentials, which other servers ignore, so that a view can tell when it is asked by itself.
type Trail struct {
	Hops []Hop
	// Probe asks a view that is mounted to mount its own sources in turn.
	Probe bool
	// Site is where the client is. It goes only to the gateway's own pool.
	Site string
}

// Hop names one view of one pool.
type Hop string

const (
	callPrefix  = "nfsq-view."
	probePrefix = "nfsq-probe."
	maxHops     = 12

	// ErrLoop is the answer of a view that is on a call's trail.
	ErrLoop = nfs3.ErrRemote
)

// HopOf returns the hop of a view, which need not exist yet.
func HopOf(pool, view string) Hop {
	sum := sha256.Sum256([]byte(pool + "/" + view))
	return Hop(hex.EncodeToString(sum[:6]))
}

// TrailOf reads a machine name. An ordinary client's gives no hops.
func TrailOf(machine string) (t Trail) {
	rest, ok := strings.CutPrefix(machine, callPrefix)
	if !ok {
		if rest, t.Probe = strings.CutPrefix(machine, probePrefix); !t.Probe {
			return t
		}
	}
	rest, t.Site, _ = strings.Cut(rest, "@")
	for hop := range strings.SplitSeq(rest, ".") {
		t.Hops = append(t.Hops, Hop(hop))
	}
	return t
}

// Through returns the trail after one more view, or ErrLoop.
func (t Trail) Through(hop Hop) (Trail, error) {
	if len(t.Hops) >= maxHops || slices.Contains(t.Hops, hop) {
		return t, ErrLoop
	}
	t.Hops = append(slices.Clip(t.Hops), hop)
	return t, nil
}

// Machine returns the machine name, without the site.
func (t Trail) Machine() string {
	name := callPrefix
	if t.Probe {
		name = probePrefix
	}
	for _, hop := range t.Hops {
		name += string(hop) + "."
	}
	return strings.TrimSuffix(name, ".")
}

// errand is what a context says of the call that sources are asked for.
type errand struct {
	machine, site string
	origin        oncrpc.Origin
}

type errandKey struct{}

// For returns a context in which sources are asked on behalf of a call. The operator's has the zero origin.
func For(ctx context.Context, t Trail, origin oncrpc.Origin) context.Context {
	return context.WithValue(ctx, errandKey{}, &errand{t.Machine(), t.Site, origin})
}

func errandOf(ctx context.Context) *errand {
	if e, ok := ctx.Value(errandKey{}).(*errand); ok {
		return e
	}
	return &errand{machine: callPrefix}
}
