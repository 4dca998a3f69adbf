package oncrpc

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"nfsquared/internal/bufpool"
)

const (
	// maxDatagram is the largest call or reply over UDP, libtirpc's UDPMSGSIZE.
	maxDatagram = 8800

	// A datagram's sender can be forged, so a reply that leaves this host is
	// at most this many times the size of its call, as in RFC 9000 section 8.
	maxAmplification = 3
)

// udpSocket is one served UDP socket. The limits treat it as one connection.
type udpSocket struct {
	server  *Server
	socket  *net.UDPConn
	bound   netip.AddrPort
	account account
	serving sync.WaitGroup
}

// ServeUDP answers calls on socket for the programs that have UDP set, and
// closes it when it returns. It returns nil after Shutdown or Close.
//
// Calls beyond the limits are dropped. A reply of more than 8800 bytes, or to
// another host of more than three times its call's size, becomes SYSTEM_ERR.
func (s *Server) ServeUDP(socket *net.UDPConn) error {
	defer socket.Close()
	u := &udpSocket{server: s, socket: socket, bound: addrPortOf(socket.LocalAddr())}
	u.account.granted = make(chan struct{}, 1)
	if !s.addUDP(u) {
		return nil
	}
	defer s.removeUDP(u)
	defer u.serving.Wait()
	s.sweeper.Do(func() { go s.sweepUntilClosed() })
	if err := u.readCalls(); !s.isStopping() {
		return fmt.Errorf("receive RPC calls over UDP: %w", err)
	}
	return nil
}

func (s *Server) addUDP(u *udpSocket) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.stopping {
		s.udp[u] = struct{}{}
	}
	return !s.stopping
}

func (s *Server) removeUDP(u *udpSocket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.udp, u)
	if s.stopping && s.empty() {
		close(s.drained)
	}
}

func (u *udpSocket) stopReading() { _ = u.socket.SetReadDeadline(time.Unix(1, 0)) } // fails only if closed
func (u *udpSocket) close()       { _ = u.socket.Close() }                          // it may be closed already

func (u *udpSocket) readCalls() error {
	if u.bound.Addr().IsUnspecified() {
		// A socket may take either family or both, so one of these may fail.
		err4 := ipv4.NewPacketConn(u.socket).SetControlMessage(ipv4.FlagDst, true)
		err6 := ipv6.NewPacketConn(u.socket).SetControlMessage(ipv6.FlagDst, true)
		if err4 != nil && err6 != nil {
			return err4
		}
	}
	limit := min(maxDatagram, u.server.limits.RecordSize)
	datagram := make([]byte, limit+1)
	control := append(ipv4.NewControlMessage(ipv4.FlagDst), ipv6.NewControlMessage(ipv6.FlagDst)...)
	for {
		n, controlSize, _, peer, err := u.socket.ReadMsgUDPAddrPort(datagram, control)
		switch {
		case isShortage(err):
			time.Sleep(acceptRetryDelay)
		case err != nil:
			return err
		case n <= limit:
			u.receive(datagram[:n], Route{Peer: unmapped(peer), Local: u.destination(control[:controlSize]), UDP: true})
		}
	}
}

// destination returns the address that a datagram was sent to.
func (u *udpSocket) destination(control []byte) netip.AddrPort {
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	_, _ = v4.Parse(control), v6.Parse(control) // one that fails leaves Dst empty
	for _, ip := range []net.IP{v6.Dst, v4.Dst} {
		if addr, ok := netip.AddrFromSlice(ip); ok {
			return netip.AddrPortFrom(addr.Unmap(), u.bound.Port())
		}
	}
	return u.bound
}

func (u *udpSocket) receive(datagram []byte, route Route) {
	s := u.server
	if !s.admits(route) {
		return
	}
	call := newCall(route)
	switch {
	case s.dispatcher.accept(call, datagram) != nil:
	case s.dispatcher.quick(call):
		u.answer(call)
	case u.reserve(call):
		call.ownArgs()
		u.serving.Add(1)
		s.workers.run(job{u, call})
		return
	}
	call.free()
}

// reserve charges a call to the budget, if there is room for it now.
func (u *udpSocket) reserve(call *Call) bool {
	cost := usage{1, callOverhead + bufpool.Capacity(len(call.args)) + call.replySize}
	if !u.server.budget.request(&u.account, cost) {
		u.server.budget.withdraw(&u.account)
		return false
	}
	call.charged = cost
	return true
}

// serve runs on a worker.
func (u *udpSocket) serve(call *Call) {
	defer u.serving.Done()
	if u.server.dispatcher.serve(u.server.ctx, call) {
		u.answer(call)
	}
	u.server.budget.adjust(&u.account, call.charged, usage{})
	call.free()
}

func fitsDatagram(call *Call) bool {
	limit := maxDatagram
	if !call.Peer.Addr().IsLoopback() {
		limit = min(limit, maxAmplification*call.size)
	}
	return len(frameReply(call))-markSize+call.resultSize() <= limit
}

func (u *udpSocket) answer(call *Call) {
	if !fitsDatagram(call) || call.inlineAttachment() != nil {
		u.server.warn("a reply does not fit in UDP; the client must ask over TCP",
			"peer", call.Peer, "program", call.Program, "procedure", call.Procedure)
		call.verdict = verdict{Accept: SystemErr}
		call.rewind()
	}
	reply := bufpool.Get(maxDatagram)
	defer reply.Release()
	reply.B = append(append(reply.B[:0], frameReply(call)[markSize:]...), call.Reply.Buf...)
	_, _, _ = u.socket.WriteMsgUDPAddrPort(reply.B, u.source(call.Local.Addr()), call.Peer) // the client resends
}

// source returns the control message that sends a datagram from local. Clients
// ignore a reply from any other address than the one that they called.
func (u *udpSocket) source(local netip.Addr) []byte {
	switch {
	case local == u.bound.Addr():
		return nil
	case local.Is4():
		return (&ipv4.ControlMessage{Src: local.AsSlice()}).Marshal()
	default:
		return (&ipv6.ControlMessage{Src: local.AsSlice()}).Marshal()
	}
}
