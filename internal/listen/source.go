package listen

import (
	"context"
	"net"
	"net/netip"
)

// SourceFor returns this host's address on the way to another. It asks the routing table, and sends nothing there.
func SourceFor(ctx context.Context, host string) (netip.Addr, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", net.JoinHostPort(host, "9"))
	if err != nil {
		return netip.Addr{}, err
	}
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), conn.Close()
}
