package gateway

import (
	"context"
	"net"
	"net/netip"

	"nfsquared/internal/oncrpc"
	"nfsquared/internal/portmap"
)

// This file has how clients find the gateway: its UDP port, and the portmapper.

// listenNFS takes one port for TCP and, if it can, for UDP.
func (g *Gateway) listenNFS(ctx context.Context, addr string) (err error) {
	const attempts = 8
	_, port, _ := net.SplitHostPort(addr) // listen reports a bad address
	for attempt := 1; ; attempt++ {
		if g.nfs, err = g.listen(ctx, addr, "--listen"); err != nil {
			return err
		}
		if g.udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(g.addrPort())); err == nil {
			g.onClose(func(context.Context) error { _ = g.udp.Close(); return nil }) // its server may have closed it
			return nil
		}
		if port != "0" || attempt == attempts {
			g.log.Warn("cannot listen for UDP, so clients must use TCP alone; free the port, or choose another with --listen", "err", err)
			return nil
		}
		_ = g.nfs.Close() // the system's next choice may be free for both
	}
}

func (g *Gateway) addrPort() netip.AddrPort {
	at := g.nfs.Addr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(at.Addr().Unmap(), at.Port())
}

// publish serves the programs over UDP too, and announces them if told to.
func (g *Gateway) publish(ctx context.Context, rpc *oncrpc.Server, programs []oncrpc.Program, announce bool) {
	if g.udp != nil {
		g.serve("UDP", func() error { return rpc.ServeUDP(g.udp) })
	}
	if !announce {
		return
	}
	for i := range programs {
		programs[i].UDP = programs[i].UDP && g.udp != nil
	}
	g.portmap = portmap.Announce(ctx, portmap.Options{Address: g.addrPort(), Programs: programs, Log: g.log})
	g.onClose(func(context.Context) error { g.portmap.Close(); return nil })
}
