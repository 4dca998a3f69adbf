package portmap

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"nfsquared/internal/oncrpc"
)

const rpcbindVersion = 3

var loopbacks = []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}

func newClient(network, address string) *oncrpc.Client {
	return oncrpc.NewClient(oncrpc.ClientOptions{Dial: func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address)
	}})
}

// rpcbind is a connection to the host's portmapper.
type rpcbind struct {
	client *oncrpc.Client
	listed mappings // when the connection was made
}

func dialAndDump(ctx context.Context, network, address string) (*rpcbind, error) {
	r := &rpcbind{client: newClient(network, address)}
	if err := r.client.Call(ctx, oncrpc.PortmapProgram, rpcbindVersion, procDump, nil, &r.listed); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

// dialRpcbind connects to the portmapper that clients would find on this host.
func dialRpcbind(ctx context.Context, where place) (*rpcbind, error) {
	public, err := dialAndDump(ctx, "tcp", netip.AddrPortFrom(loopbacks[0], where.port).String())
	if err != nil {
		return nil, err
	}
	// rpcbind takes changes only on its Unix socket. In a container, that may
	// belong to the rpcbind of another network, whose servers we cannot see.
	local, err := dialAndDump(ctx, "unix", where.socket)
	if err == nil && slices.Equal(local.listed, public.listed) {
		public, local = local, public
	}
	if local != nil {
		local.close()
	}
	return public, nil //nolint:nilerr // a portmapper need not have the socket
}

func (r *rpcbind) close() { r.client.Close() }

func (r *rpcbind) change(ctx context.Context, procedure uint32, m mapping) error {
	var done boolean
	err := r.client.Call(ctx, oncrpc.PortmapProgram, rpcbindVersion, procedure, &m, &done)
	if _, refused := errors.AsType[*oncrpc.RejectedError](err); refused || err == nil && !bool(done) {
		return fmt.Errorf("rpcbind refuses to change the entry of program %d; run as root, or remove it with `rpcinfo -d %[1]d %d`", m.program, m.version)
	}
	return err
}

// claim registers all of wanted or none, in place of the dead registrations of
// the same programs.
func (r *rpcbind) claim(ctx context.Context, wanted mappings, self netip.AddrPort) error {
	var dead mappings
	for _, m := range r.listed {
		over, at, ok := m.endpoint()
		if !ok || slices.ContainsFunc(wanted, m.same) || !wanted.has(m.program) {
			continue
		}
		if mayBeRunning(ctx, m.key, over, at, self) {
			return fmt.Errorf("another server on this host has program %d, on port %d; if it is gone, run `rpcinfo -d %[1]d %[3]d`", m.program, at.Port(), m.version)
		}
		dead = append(dead, m)
	}
	for _, m := range dead {
		if err := r.change(ctx, procUnset, m); err != nil {
			return err
		}
	}
	for i, m := range wanted {
		if slices.ContainsFunc(r.listed, m.same) {
			continue
		}
		if err := r.change(ctx, procSet, m); err != nil {
			for _, set := range wanted[:i] {
				_ = r.change(ctx, procUnset, set) // the first failure is the one to report
			}
			return err
		}
	}
	return nil
}

// release removes those of ours that nobody has replaced.
func (r *rpcbind) release(ctx context.Context, ours mappings) (err error) {
	for _, m := range ours {
		if err == nil && slices.ContainsFunc(r.listed, m.same) {
			err = r.change(ctx, procUnset, m)
		}
	}
	return err
}
