package portmap

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

var portmapper = oncrpc.Program{Number: oncrpc.PortmapProgram, UDP: true}

var serverLimits = oncrpc.Limits{RecordSize: 4 << 10, Connections: 1024, ConnectionCalls: 64, TotalCalls: 256, TotalBytes: 4 << 20}

// startServer answers for programs on the portmapper's port, until the server is closed.
func (t *table) startServer(o Options, port uint16) (*server, error) {
	listeners, sockets, err := bind(o.Address.Addr(), port)
	if err != nil {
		return nil, err
	}
	var versions []oncrpc.Program
	for _, version := range []uint32{4, 3, 2} {
		p := portmapper
		p.Version, p.Serve = version, t.serve
		versions = append(versions, p)
		t.own = append(t.own, mappingsOf(p, netip.AddrPortFrom(o.Address.Addr(), port))...)
	}
	for _, p := range o.Programs {
		t.own = append(t.own, mappingsOf(p, o.Address)...)
	}
	s := &server{rpc: oncrpc.NewServer(oncrpc.ServerOptions{Limits: serverLimits, Log: o.Log}, versions...)}
	for i := range listeners {
		s.serving.Go(func() { report(o.Log, s.rpc.Serve(listeners[i])) })
		s.serving.Go(func() { report(o.Log, s.rpc.ServeUDP(sockets[i])) })
	}
	return s, nil
}

// server is a portmapper that is running.
type server struct {
	rpc     *oncrpc.Server
	serving sync.WaitGroup
}

// Close returns once the port is free. A socket whose loop has yet to start is closed only by that loop.
func (s *server) Close() {
	s.rpc.Close()
	s.serving.Wait()
}

func report(log *slog.Logger, err error) {
	if err != nil {
		log.Error("the portmapper stopped; clients must now mount with ports", "err", err)
	}
}

// bind opens a port on the host that the programs listen on, and on loopback,
// where other programs register.
func bind(host netip.Addr, port uint16) (listeners []net.Listener, sockets []*net.UDPConn, err error) {
	hosts := []netip.Addr{host}
	for _, loopback := range loopbacks {
		if !host.IsUnspecified() && host != loopback {
			hosts = append(hosts, loopback)
		}
	}
	for _, addr := range hosts {
		var l *net.TCPListener
		var socket *net.UDPConn
		at := netip.AddrPortFrom(addr, port)
		if l, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at)); err == nil {
			listeners = append(listeners, l)
			socket, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
		} else if addr != host && (errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT)) {
			continue // this host has no IPv6
		}
		if err != nil {
			for _, l := range listeners {
				_ = l.Close() // nobody has called yet
			}
			for _, socket := range sockets {
				_ = socket.Close()
			}
			return nil, nil, err
		}
		sockets = append(sockets, socket)
	}
	return listeners, sockets, nil
}

// serve has no CALLIT, which would let anyone call local programs as this host.
func (t *table) serve(_ context.Context, c *oncrpc.Call) error {
	switch p := c.Procedure; {
	case p == procNull:
	case p == procDump && c.Version == 2:
		t.dumpV2(&c.Reply)
	case p == procDump:
		t.all().Encode(&c.Reply)
	case p == procGetTime && c.Version > 2:
		c.Reply.Uint32(uint32(time.Now().Unix()))
	case p <= procGetAddr, c.Version == 4 && (p == procGetVersAddr || p == procGetAddrList):
		return t.serveMapping(c)
	default:
		return oncrpc.ErrProcUnavail
	}
	return nil
}

// serveMapping answers the procedures whose argument is a mapping.
func (t *table) serveMapping(c *oncrpc.Call) error {
	var m mapping
	if c.Version == 2 {
		m.decodeV2(&c.Args)
	} else {
		m.Decode(&c.Args)
	}
	switch {
	case c.Args.Err() != nil:
		return oncrpc.ErrGarbageArgs
	case c.Procedure == procSet || c.Procedure == procUnset:
		return t.change(c, m)
	case c.Procedure == procGetAddrList:
		t.listAddresses(c, m.key)
	case c.Version == 2:
		var port uint16
		if asked, ok := transportOf(m.netID); ok {
			port = t.locate(c, m.key, asked.protocol, false).Port()
		}
		c.Reply.Uint32(uint32(port))
	default:
		asked, ok := transportOf(m.netID)
		if !ok {
			asked.protocol = protocolOf(c)
		}
		c.Reply.String(universal(t.locate(c, m.key, asked.protocol, c.Procedure == procGetVersAddr)))
	}
	return nil
}

func protocolOf(c *oncrpc.Call) oncrpc.Protocol {
	if c.UDP {
		return oncrpc.UDP
	}
	return oncrpc.TCP
}

func universal(at netip.AddrPort) string {
	if !at.IsValid() {
		return ""
	}
	return oncrpc.UniversalAddress(at)
}

// locate returns where the caller can reach a program, or the zero value.
func (t *table) locate(c *oncrpc.Call, wanted key, protocol oncrpc.Protocol, exact bool) netip.AddrPort {
	if wanted.program == monitorProgram && c.Peer.Addr().IsLoopback() && !t.hasGuest(monitorProgram) {
		return netip.AddrPort{} // rpc.statd does not start if it finds another
	}
	wanted.netID = protocol.NetID(c.Local.Addr().Is6())
	_, at, _ := t.find(wanted, exact).endpoint()
	if at.Addr().IsUnspecified() {
		return netip.AddrPortFrom(c.Local.Addr(), at.Port())
	}
	return at
}

func (t *table) change(c *oncrpc.Call, m mapping) error {
	if !c.Peer.Addr().IsLoopback() {
		return oncrpc.ErrAuthTooWeak
	}
	if m.owner = unknownUser; c.Peer.Port() < 1024 {
		m.owner = superuser
	}
	switch {
	case c.Procedure == procSet:
		c.Reply.Bool(t.set(m))
	case c.Version == 2: // which names no protocol here
		tcp, udp := m, m
		tcp.netID, udp.netID = oncrpc.TCP.NetID(false), oncrpc.UDP.NetID(false)
		c.Reply.Bool(!slices.Contains([]bool{t.unset(tcp), t.unset(udp)}, false))
	default:
		c.Reply.Bool(t.unset(m))
	}
	return nil
}

func (t *table) dumpV2(e *xdr.Encoder) {
	for _, m := range t.all() {
		if over, at, _ := m.endpoint(); !over.ipv6 {
			for _, word := range []uint32{1, m.program, m.version, uint32(over.protocol), uint32(at.Port())} {
				e.Uint32(word)
			}
		}
	}
	e.Bool(false)
}

// listAddresses writes an rpcb_entry for each protocol of the caller's family.
func (t *table) listAddresses(c *oncrpc.Call, wanted key) {
	const connectionless, connectionOriented = 1, 3 // NC_TPI_CLTS, NC_TPI_COTS_ORD
	ipv6, family := c.Local.Addr().Is6(), "inet"
	if ipv6 {
		family = "inet6"
	}
	for _, kind := range []struct {
		protocol  oncrpc.Protocol
		semantics uint32
	}{{oncrpc.TCP, connectionOriented}, {oncrpc.UDP, connectionless}} {
		if at := t.locate(c, wanted, kind.protocol, true); at.IsValid() {
			c.Reply.Bool(true)
			c.Reply.String(universal(at))
			c.Reply.String(string(kind.protocol.NetID(ipv6)))
			c.Reply.Uint32(kind.semantics)
			c.Reply.String(family)
			c.Reply.String(string(kind.protocol.NetID(false)))
		}
	}
	c.Reply.Bool(false)
}
