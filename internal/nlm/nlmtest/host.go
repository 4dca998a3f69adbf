// Package nlmtest has client machines for tests of a lock manager: each is a
// portmapper, a lock manager and a status monitor on a loopback address of its own.
package nlmtest

import (
	"context"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/nlm"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

// hangGuard only keeps a failing test from hanging.
const hangGuard = time.Minute

// Host is a client machine. Set its fields before the calls that they are for.
type Host struct {
	Name    string
	Address netip.AddrPort // of all its programs
	Server  netip.AddrPort
	UDP     bool
	Cred    oncrpc.Credentials

	// Refuses has it turn down GRANTED.
	Refuses atomic.Bool

	t     testing.TB
	heard chan Heard
}

// Heard is a call that a host got.
type Heard struct {
	oncrpc.Route
	Program, Procedure uint32
	args               []byte
}

// Listen returns TCP and UDP sockets on one port of each address.
func Listen(t testing.TB, addresses ...netip.Addr) (streams []*net.TCPListener, datagrams []*net.UDPConn) {
	t.Helper()
	var err error
	for range 100 {
		streams, datagrams, err = nil, nil, nil
		for i, port := 0, uint16(0); i < len(addresses) && err == nil; i++ {
			var stream *net.TCPListener
			if stream, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(addresses[i], port))); err != nil {
				break
			}
			t.Cleanup(func() { _ = stream.Close() })
			port = stream.Addr().(*net.TCPAddr).AddrPort().Port()
			var socket *net.UDPConn
			if socket, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addresses[i], port))); err == nil {
				t.Cleanup(func() { _ = socket.Close() })
			}
			streams, datagrams = append(streams, stream), append(datagrams, socket)
		}
		if err == nil {
			return streams, datagrams
		}
	}
	t.Skipf("needs the loopback addresses %v (on macOS: ifconfig lo0 alias ADDRESS): %v", addresses, err)
	return nil, nil
}

// Hosts starts a host called a at 127.0.0.1, b at 127.0.0.2, and so on, all on one port. They call as root.
func Hosts(t testing.TB, count int) (hosts []*Host) {
	t.Helper()
	addresses := make([]netip.Addr, count)
	for i := range addresses {
		addresses[i] = netip.AddrFrom4([4]byte{127, 0, 0, byte(i + 1)})
	}
	streams, datagrams := Listen(t, addresses...)
	for i, stream := range streams {
		h := &Host{
			Name: string(rune('a' + i)), Address: stream.Addr().(*net.TCPAddr).AddrPort(),
			Cred: oncrpc.Credentials{Flavor: oncrpc.AuthSys}, t: t, heard: make(chan Heard, 100),
		}
		server := oncrpc.NewServer(oncrpc.ServerOptions{},
			oncrpc.Program{Number: oncrpc.PortmapProgram, Version: 2, UDP: true, Serve: h.serve},
			oncrpc.Program{Number: nlm.Program, Version: nlm.Version, UDP: true, Serve: h.serve},
			oncrpc.Program{Number: nlm.MonitorProgram, Version: nlm.MonitorVersion, UDP: true, Serve: h.serve})
		go func() { _ = server.Serve(stream) }()
		go func() { _ = server.ServeUDP(datagrams[i]) }()
		t.Cleanup(server.Close)
		hosts = append(hosts, h)
	}
	return hosts
}

func (h *Host) serve(_ context.Context, call *oncrpc.Call) error {
	if call.Program == oncrpc.PortmapProgram {
		call.Reply.Uint32(uint32(h.Address.Port()))
		return nil
	}
	heard := Heard{call.Route, call.Program, call.Procedure, append([]byte(nil), call.Args.Rest()...)}
	defer func() { h.heard <- heard }()
	switch {
	case call.Program == nlm.MonitorProgram && call.Procedure != nlm.MonitorProcNotify:
		new(nlm.StatResult).Encode(&call.Reply)
	case call.Program == nlm.MonitorProgram:
	case call.Procedure != nlm.ProcGranted:
		return oncrpc.ErrNoReply // as on macOS
	case h.Refuses.Load():
		(&nlm.Result{Status: nlm.Denied}).Encode(&call.Reply)
	default:
		(&nlm.Result{Status: nlm.Granted}).Encode(&call.Reply)
	}
	return nil
}

// Hear waits for the host's next call, which must be of the given procedure, and decodes its arguments.
func (h *Host) Hear(program, procedure uint32, args xdr.Decodable) (heard Heard) {
	h.t.Helper()
	select {
	case heard = <-h.heard:
	case <-time.After(hangGuard):
	}
	d := xdr.NewDecoder(heard.args)
	if args.Decode(&d); heard.Program != program || heard.Procedure != procedure || d.Err() != nil || len(d.Rest()) > 0 {
		h.t.Fatalf("%s heard %+v, want procedure %d of program %d", h.Name, heard, procedure, program)
	}
	return heard
}

// Unheard counts the calls that Hear has not returned yet.
func (h *Host) Unheard() int { return len(h.heard) }

// Dial returns a new TCP client of the server.
func (h *Host) Dial() *oncrpc.Client {
	server := h.Server.String()
	return oncrpc.NewClient(oncrpc.ClientOptions{Cred: h.Cred, Dial: func(ctx context.Context) (net.Conn, error) {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: h.Address.Addr().AsSlice()}}
		return dialer.DialContext(ctx, "tcp", server)
	}})
}

// Try makes a call to the server. Either of args and result may be nil.
func (h *Host) Try(program, procedure uint32, args xdr.Encodable, result xdr.Decodable) error {
	ctx, cancel := context.WithTimeout(context.Background(), hangGuard)
	defer cancel()
	version := map[uint32]uint32{nlm.Program: nlm.Version, nlm.MonitorProgram: nlm.MonitorVersion}[program]
	if h.UDP {
		client := oncrpc.UDPClient{Server: h.Server, From: netip.AddrPortFrom(h.Address.Addr(), 0), Cred: h.Cred, Resend: 5 * time.Second}
		return client.Call(ctx, program, version, procedure, args, result)
	}
	client := h.Dial()
	defer client.Close()
	return client.Call(ctx, program, version, procedure, args, result)
}

// Call is Try for a call that must be answered.
func (h *Host) Call(program, procedure uint32, args xdr.Encodable, result xdr.Decodable) {
	h.t.Helper()
	if err := h.Try(program, procedure, args, result); err != nil {
		h.t.Fatalf("%s, procedure %d of program %d: %v", h.Name, procedure, program, err)
	}
}

// Whole returns the host's request for a whole file.
func (h *Host) Whole(handle []byte, exclusive bool) *nlm.LockArgs {
	lock := nlm.Lock{Host: h.Name, Handle: handle, Owner: []byte("7@" + h.Name), Process: 7}
	return &nlm.LockArgs{CancelArgs: nlm.CancelArgs{Cookie: []byte(h.Name), Exclusive: exclusive, Lock: lock}, State: 3}
}

// Ask calls a procedure about a range with as much of a request as it takes.
// The result of a Msg is that of the Res that follows.
func (h *Host) Ask(procedure uint32, request *nlm.LockArgs) (result nlm.TestResult) {
	h.t.Helper()
	var (
		args  xdr.Encodable = request
		reply xdr.Decodable = &result.Result
	)
	switch procedure {
	case nlm.ProcTest, nlm.ProcTestMsg:
		args, reply = &nlm.TestArgs{Cookie: request.Cookie, Exclusive: request.Exclusive, Lock: request.Lock}, &result
	case nlm.ProcCancel, nlm.ProcCancelMsg:
		args = &request.CancelArgs
	case nlm.ProcUnlock, nlm.ProcUnlockMsg:
		args = &nlm.UnlockArgs{Cookie: request.Cookie, Lock: request.Lock}
	}
	if procedure < nlm.ProcTestMsg || procedure > nlm.ProcUnlockMsg {
		h.Call(nlm.Program, procedure, args, reply)
	} else {
		h.Call(nlm.Program, procedure, args, nil)
		h.HearBack(procedure-nlm.ProcTestMsg+nlm.ProcTestRes, reply)
	}
	if string(result.Cookie) != string(request.Cookie) {
		h.t.Errorf("the cookie %q came back as %q", request.Cookie, result.Cookie)
	}
	return result
}

// HearBack is Hear for a lock call, which must come back the way that the host's calls go.
func (h *Host) HearBack(procedure uint32, args xdr.Decodable) {
	h.t.Helper()
	if heard := h.Hear(nlm.Program, procedure, args); heard.Peer.Addr() != h.Server.Addr() || heard.UDP != h.UDP {
		h.t.Errorf("%s calls %v, and is called back by %+v", h.Name, h.Server, heard.Route)
	}
}

// Want is Ask for a known status.
func (h *Host) Want(procedure uint32, request *nlm.LockArgs, want nlm.Status) {
	h.t.Helper()
	if got := h.Ask(procedure, request).Status; got != want {
		h.t.Errorf("%s, procedure %d: got %v, want %v", h.Name, procedure, got, want)
	}
}

// WantShare calls SHARE or UNSHARE.
func (h *Host) WantShare(procedure uint32, handle []byte, access, deny nlm.Access, want nlm.Status) {
	h.t.Helper()
	var result nlm.ShareResult
	h.Call(nlm.Program, procedure, &nlm.ShareArgs{Cookie: []byte("s"), Host: h.Name, Handle: handle, Access: access, Deny: deny}, &result)
	if result.Status != want || string(result.Cookie) != "s" {
		h.t.Errorf("%s, procedure %d for %v, denying %v: got %+v, want %v", h.Name, procedure, access, deny, result, want)
	}
}
