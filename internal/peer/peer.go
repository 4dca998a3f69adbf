// Package peer lets one gateway call the gateway that owns a catalog. It knows
// neither etcd nor the network, so the layers of a pool can use it freely.
package peer

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// Team is the gateways of one pool, as one of them sees it.
type Team interface {
	// ID is the same at every gateway of the team, and empty while this one is out of touch.
	ID() string
	// Size is the number of gateways, as last heard.
	Size() int
	// Owns reports whether this gateway's lease on a catalog is sure to hold now.
	Owns(xref.CatalogID) bool
	// Verifier returns the write verifier that all gateways show. Given a count of this gateway's losses
	// that is higher than any before, it returns one that no gateway has shown before that loss.
	Verifier(losses uint64) uint64
	// Send makes one attempt at a call. Unless it fails with ErrNotHere, the call may have run.
	Send(ctx context.Context, to xref.CatalogID, method string, args []byte) ([]byte, error)
	// Handle says how this gateway answers a method.
	Handle(method string, handler Handler)
}

// Handler answers a call about a catalog.
type Handler func(ctx context.Context, about xref.CatalogID, args []byte) []byte

var (
	// ErrNotHere says that nothing was done, because the catalog is not with the gateway that was asked.
	ErrNotHere = errors.New("the catalog is with another gateway now")
	// ErrUnanswered says that a call that must not run twice may or may not have run.
	ErrUnanswered = errors.New("the gateway that owns the catalog did not answer")
)

// Method is one kind of call.
type Method[Args, Result any] struct {
	name string
	Once bool // it must not be sent again
	long bool
}

// Manner is how a method is called.
type Manner uint8

// The manners, of which Once and Long can be combined.
const (
	Repeatable Manner = 0 // it is sent again until an owner answers
	Once       Manner = 1 // it must not be sent again
	Long       Manner = 2 // it has no time limit but the caller's
)

// Define adds a method to the protocol. It is for package initialisation.
// Every field of Args and Result that travels needs a fixed key; see Version.
func Define[Args, Result any](name string, how Manner) Method[Args, Result] {
	if _, taken := methods[name]; taken {
		panic("peer: two methods have the name " + name)
	}
	methods[name] = signature{reflect.TypeFor[request[Args]](), reflect.TypeFor[answer[Result]]()}
	return Method[Args, Result]{name: name, Once: how&Once != 0, long: how&Long != 0}
}

// None is the arguments or result of a method that has none.
type None struct{}

const (
	callTimeout = 20 * time.Second // which outlasts a failover
	retryDelay  = 10 * time.Millisecond
)

type request[Args any] struct {
	Timeout time.Duration `cbor:"timeout"`
	Args    Args          `cbor:"args"`
}

type answer[Result any] struct {
	Result  Result   `cbor:"result"`
	Failure *failure `cbor:"failure"`
}

// Call runs the method at a catalog's owner, and waits for it to have one.
func (m Method[Args, Result]) Call(ctx context.Context, team Team, to xref.CatalogID, args Args) (result Result, err error) {
	if !m.long {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, callTimeout)
		defer cancel()
	}
	for delay := retryDelay; ; delay = min(2*delay, 10*retryDelay) {
		var sent bool
		switch result, sent, err = m.try(ctx, team, to, args); {
		case err == nil || sent && !errors.Is(err, ErrNotHere):
			return result, err
		case m.Once && !errors.Is(err, ErrNotHere):
			return result, fmt.Errorf("%w: %s", ErrUnanswered, err.Error())
		}
		if err := sleep.For(ctx, delay); err != nil {
			return result, fmt.Errorf("no gateway answers for catalog %d: %w", to, err)
		}
	}
}

func (m Method[Args, Result]) try(ctx context.Context, team Team, to xref.CatalogID, args Args) (result Result, answered bool, err error) {
	req := request[Args]{Args: args}
	if deadline, ok := ctx.Deadline(); ok { // the owner gives up first, so that the caller hears why
		req.Timeout = max(time.Until(deadline)/10*9, 1)
	}
	message, err := encoder.Marshal(req)
	if err != nil {
		return result, true, err
	}
	if message, err = team.Send(ctx, to, m.name, message); err != nil {
		return result, false, err
	}
	var a answer[Result]
	if err := decoder.Unmarshal(message, &a); err != nil {
		return result, false, err
	}
	return a.Result, true, a.Failure.err()
}

// Serve has this gateway answer the method for the catalogs that it owns.
func (m Method[Args, Result]) Serve(team Team, do func(context.Context, xref.CatalogID, Args) (Result, error)) {
	team.Handle(m.name, func(ctx context.Context, about xref.CatalogID, message []byte) []byte {
		var req request[Args]
		var a answer[Result]
		err := decoder.Unmarshal(message, &req)
		if err == nil && !team.Owns(about) {
			err = ErrNotHere
		}
		if err == nil {
			if req.Timeout > 0 {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, req.Timeout)
				defer cancel()
			}
			a.Result, err = do(ctx, about, req.Args)
		}
		a.Failure = failureOf(err)
		if message, err = encoder.Marshal(a); err != nil {
			message, _ = encoder.Marshal(answer[*None]{Failure: failureOf(err)})
		}
		return message
	})
}
