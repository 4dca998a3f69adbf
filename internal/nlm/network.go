package nlm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"nfsquared/internal/oncrpc"
	"nfsquared/internal/sockets"
	"nfsquared/internal/xdr"
)

const (
	callTimeout = 3 * time.Second
	// messageTime is how long a call over TCP that expects no reply has to leave.
	messageTime = time.Second

	maxLinks    = 1024
	maxMessages = 4096
	linkIdle    = time.Minute
	maxReply    = 4096
)

// program is one version of an RPC program.
type program struct{ number, version uint32 }

var (
	lockProgram    = program{Program, Version}
	monitorProgram = program{MonitorProgram, MonitorVersion}
)

// network is Clients over RPC. Every call leaves from the address that its
// host called, which is how hosts tell who is calling.
type network struct {
	carrier     Carrier // nil unless calls may have to leave from another machine
	portmapPort uint16
	cred        oncrpc.Credentials
	messages    chan struct{} // holds a token for each on its way over TCP

	mu      sync.Mutex // guards the fields below
	links   map[linkKey]*link
	awaited map[awaitedKey]chan Status
	closed  bool
}

type linkKey struct {
	peer, local netip.Addr
	program     program
}

// link is a TCP connection, kept because a contended lock needs a callback for every turn.
type link struct {
	*oncrpc.Client
	idle *time.Timer
}

// awaitedKey names a GRANTED_MSG whose GRANTED_RES has not come.
type awaitedKey struct {
	peer   netip.Addr
	cookie string
}

func newNetwork(portmapPort uint16) *network {
	name, _ := os.Hostname() // nothing goes by it
	return &network{
		portmapPort: cmp.Or(portmapPort, oncrpc.PortmapPort), cred: oncrpc.Credentials{Flavor: oncrpc.AuthSys, Machine: name},
		messages: make(chan struct{}, maxMessages), links: map[linkKey]*link{}, awaited: map[awaitedKey]chan Status{},
	}
}

func (n *network) close() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.closed = true
	for _, l := range n.links {
		l.idle.Stop()
		l.Close()
	}
}

func (n *network) overUDP(to Route, port uint16) oncrpc.UDPClient {
	return oncrpc.UDPClient{Server: netip.AddrPortFrom(to.Peer, port), From: netip.AddrPortFrom(to.Local, 0), Cred: n.cred}
}

func (n *network) overTCP(dial func(context.Context) (net.Conn, error)) *oncrpc.Client {
	return oncrpc.NewClient(oncrpc.ClientOptions{Dial: dial, Cred: n.cred, MaxReplySize: maxReply})
}

// toClients keeps callbacks within the share of descriptors that clients may take.
var toClients sockets.Group

func dial(ctx context.Context, to Route, port uint16) (net.Conn, error) {
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(to.Local, 0))}
	conn, err := dialer.DialContext(ctx, "tcp", netip.AddrPortFrom(to.Peer, port).String())
	if err != nil {
		return nil, err
	}
	return toClients.Track(conn), nil
}

// portOf asks a host's portmapper, over the route's transport.
func (n *network) portOf(ctx context.Context, to Route, p program) (uint16, error) {
	query := oncrpc.PortQuery{Program: p.number, Version: p.version, Protocol: oncrpc.UDP, IPv6: to.Peer.Is6()}
	if to.UDP {
		return oncrpc.GetPort(ctx, n.overUDP(to, n.portmapPort), query)
	}
	portmapper := n.overTCP(func(ctx context.Context) (net.Conn, error) { return dial(ctx, to, n.portmapPort) })
	defer portmapper.Close()
	query.Protocol = oncrpc.TCP
	return oncrpc.GetPort(ctx, portmapper, query)
}

func (n *network) link(to Route, p program) (*link, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	key := linkKey{to.Peer, to.Local, p}
	if l := n.links[key]; l != nil {
		l.idle.Reset(linkIdle)
		return l, nil
	}
	if n.closed || len(n.links) >= maxLinks {
		return nil, errors.New("no more connections to clients can be opened")
	}
	l := &link{Client: n.overTCP(func(ctx context.Context) (net.Conn, error) {
		port, err := n.portOf(ctx, to, p)
		if err != nil {
			return nil, err
		}
		return dial(ctx, to, port)
	})}
	l.idle = time.AfterFunc(linkIdle, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if l.Close(); n.links[key] == l {
			delete(n.links, key)
		}
	})
	n.links[key] = l
	return l, nil
}

// departing is arguments that tell when they are encoded, which a client does only once it is connected.
type departing struct {
	args   xdr.Encodable
	depart func()
}

func (d departing) Encode(e *xdr.Encoder) {
	d.args.Encode(e)
	d.depart()
}

func notSent(err error) error { return fmt.Errorf("%w: %w", ErrNotSent, err) }

// call sends a call once. Lock managers keep no replies, so a resend could get another answer.
func (n *network) call(ctx context.Context, to Route, p program, procedure uint32, args xdr.Encodable, reply xdr.Decodable) error {
	if n.carrier != nil && to != statdRoute {
		return n.carrier.call(ctx, Callback{To: to, Program: p.number, Version: p.version, Procedure: procedure}, args, reply)
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var caller oncrpc.Caller
	if to.UDP {
		port, err := n.portOf(ctx, to, p)
		if err != nil {
			return notSent(err)
		}
		client := n.overUDP(to, port)
		client.Resend = 2 * callTimeout
		caller = client
	} else {
		l, err := n.link(to, p)
		if err != nil {
			return notSent(err)
		}
		caller = l
		defer func() {
			if errors.Is(ctx.Err(), context.DeadlineExceeded) {
				l.Drop()
			}
		}()
	}
	sent := false
	err := caller.Call(ctx, p.number, p.version, procedure, departing{args, func() { sent = true }}, reply)
	if _, rejected := errors.AsType[*oncrpc.RejectedError](err); err != nil && (!sent || rejected || errors.Is(err, syscall.ECONNREFUSED)) {
		return notSent(err)
	}
	return err
}

// send makes a Msg or Res call. Some hosts reply to those, and some do not.
func (n *network) send(ctx context.Context, to Route, procedure uint32, args xdr.Encodable) error {
	if n.carrier != nil {
		return n.carrier.call(ctx, Callback{To: to, Program: Program, Version: Version, Procedure: procedure, OneWay: true}, args, nil)
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if !to.UDP {
		return n.sendOverTCP(ctx, to, procedure, args)
	}
	port, err := n.portOf(ctx, to, lockProgram)
	if err == nil {
		err = n.overUDP(to, port).Send(Program, Version, procedure, args)
	}
	if err != nil {
		return notSent(err)
	}
	return nil
}

// sendOverTCP returns once the call is on a connection, and leaves it a moment to be written.
func (n *network) sendOverTCP(ctx context.Context, to Route, procedure uint32, args xdr.Encodable) error {
	l, err := n.link(to, lockProgram)
	if err != nil {
		return notSent(err)
	}
	select {
	case n.messages <- struct{}{}:
	case <-ctx.Done():
		return notSent(ctx.Err())
	}
	sending, stop := context.WithCancel(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, stop)
	outcome := make(chan error, 2)
	go func() {
		defer func() { stop(); <-n.messages }()
		outcome <- notSent(l.Call(sending, Program, Version, procedure, departing{args, func() {
			detach()
			time.AfterFunc(messageTime, stop)
			outcome <- nil
		}}, nil))
	}()
	return <-outcome
}

// Granted implements Clients. The cookie is that of the request, by which some hosts find it.
func (n *network) Granted(ctx context.Context, to Route, args *TestArgs) (bool, error) {
	if !to.Messages {
		var result Result
		err := n.call(ctx, to, lockProgram, ProcGranted, args, &result)
		return result.Status == Granted, err
	}
	key, answer := awaitedKey{to.Peer, string(args.Cookie)}, make(chan Status, 1)
	if !n.expect(key, answer) {
		return false, notSent(errors.New("another callback has the same cookie"))
	}
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.awaited, key)
	}()
	if err := n.send(ctx, to, ProcGrantedMsg, args); err != nil {
		return false, err
	}
	select {
	case status := <-answer:
		return status == Granted, nil
	case <-ctx.Done():
	case <-time.After(callTimeout):
	}
	return false, errors.New("no GRANTED_RES came")
}

func (n *network) expect(key awaitedKey, answer chan Status) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.awaited[key] != nil {
		return false
	}
	n.awaited[key] = answer
	return true
}

// answered takes a GRANTED_RES.
func (n *network) answered(peer netip.Addr, result Result) {
	n.mu.Lock()
	defer n.mu.Unlock()
	select {
	case n.awaited[awaitedKey{peer, string(result.Cookie)}] <- result.Status:
	default:
	}
}

// Notify implements Clients. Monitors compare names by the addresses that they
// resolve to, so the address that the host called matches whatever it mounted.
func (n *network) Notify(ctx context.Context, to Route, state State) error {
	return n.call(ctx, to, monitorProgram, MonitorProcNotify, &Notice{to.Local.WithZone("").String(), state}, nil)
}
