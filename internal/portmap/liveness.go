package portmap

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"nfsquared/internal/oncrpc"
)

const pingTimeout = time.Second

// mayBeRunning reports whether a server other than self may be behind a
// registration. Only a clear no counts: one that is silent may just be busy.
func mayBeRunning(ctx context.Context, k key, over transport, at, self netip.AddrPort) bool {
	hosts := []netip.Addr{at.Addr()}
	if at.Addr().IsUnspecified() { // which servers register even if they listen on one address
		var err error
		if hosts, err = localAddresses(over.ipv6); err != nil {
			return true
		}
	}
	return slices.ContainsFunc(hosts, func(host netip.Addr) bool {
		if at.Port() == self.Port() && (host == self.Addr() || self.Addr().IsUnspecified()) {
			return false
		}
		err := ping(ctx, k, over.protocol, netip.AddrPortFrom(host, at.Port()))
		rejected, answered := errors.AsType[*oncrpc.RejectedError](err)
		return !errors.Is(err, syscall.ECONNREFUSED) && (!answered || rejected.Accept != oncrpc.ProgUnavail)
	})
}

func ping(ctx context.Context, k key, protocol oncrpc.Protocol, at netip.AddrPort) error {
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	if protocol == oncrpc.UDP {
		return oncrpc.UDPClient{Server: at}.Call(ctx, k.program, k.version, procNull, nil, nil)
	}
	client := newClient("tcp", at.String())
	defer client.Close()
	return client.Call(ctx, k.program, k.version, procNull, nil, nil)
}

// localAddresses lists this host's addresses of one family, but for link-local ones.
func localAddresses(ipv6 bool) (hosts []netip.Addr, err error) {
	addresses, err := net.InterfaceAddrs()
	for _, address := range addresses {
		prefix, err := netip.ParsePrefix(address.String())
		if host := prefix.Addr(); err == nil && host.Is6() == ipv6 && !host.IsLinkLocalUnicast() {
			hosts = append(hosts, host)
		}
	}
	return hosts, err
}
