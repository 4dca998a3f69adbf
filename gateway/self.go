package gateway

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
)

// answerSelfProbe answers the LOOKUP by which the pool recognises its own exports, and reports whether the call was that.
func (q *request) answerSelfProbe(name string) bool {
	if !q.server.engine.Pool.IsSelfName(name) {
		return false
	}
	(&nfs3.LookupRes{Status: pool.SelfStatus}).Encode(q.reply())
	return true
}

// isSelfProbe is answerSelfProbe for a call of any procedure whose arguments are yet to be decoded.
func (q *request) isSelfProbe() bool {
	if q.call.Procedure != nfs3.ProcLookup {
		return false
	}
	var args nfs3.DirOp
	d := q.call.Args
	args.Decode(&d)
	return d.Err() == nil && q.answerSelfProbe(args.Name)
}

// checkNotOwnPort refuses a partition at the gateway's own port, which does not answer yet and so cannot be asked.
func (g *Gateway) checkNotOwnPort(ctx context.Context, urls []string) error {
	for _, url := range urls {
		addr, err := backend.ParseURL(url)
		if err != nil || addr.NFSPort != g.addrPort().Port() {
			continue // opening the pool says what is wrong with a URL
		}
		ips, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", addr.Host) // and with a host
		if slices.ContainsFunc(ips, g.listensAt) {
			return fmt.Errorf("partition %s: %w", addr, pool.ErrOwnExport)
		}
	}
	return nil
}

func (g *Gateway) listensAt(ip netip.Addr) bool {
	ip = ip.Unmap()
	if own := g.addrPort().Addr().Unmap(); !own.IsUnspecified() {
		return ip == own
	}
	prefixes, _ := net.InterfaceAddrs() // without them, the pool finds out once the gateway answers
	return ip.IsLoopback() || slices.ContainsFunc(prefixes, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && prefix.Addr() == ip
	})
}
