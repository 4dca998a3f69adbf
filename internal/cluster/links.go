package cluster

import (
	"context"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/big"
	"net"
	"sync"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
	"golang.org/x/time/rate"

	"nfsquared/internal/oncrpc"
	"nfsquared/internal/peer"
	"nfsquared/internal/xdr"
	"nfsquared/xref"
)

// Gateways call each other by ONC RPC within TLS. Both ends prove that they
// have one key, which is derived from the pool's secret. etcd never sees it.
const (
	program, version = 0x2e667371, peer.Version
	procCall         = 1
	procForward      = 2

	maxMessage = 32 << 20 // a shard of small files
	maxSilence = 5 * time.Second
)

// links are the connections to the other gateways, and the server for theirs.
type links struct {
	tls    *tls.Config
	server *oncrpc.Server
	log    *slog.Logger

	complaints rate.Sometimes

	mu      sync.Mutex // guards the fields below
	view    *view
	clients map[lane]*oncrpc.Client
}

// lane is one connection. Clients' calls wait for the gateways' own, so each procedure has one to itself.
type lane struct {
	to        etcd.LeaseID
	procedure uint32
}

var errStranger = errors.New("it is no gateway of this pool")

func tlsOf(secret []byte) (*tls.Config, error) {
	seed, err := hkdf.Key(sha256.New, secret, nil, "nfsq gateways", ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	key, template := ed25519.NewKeyFromSeed(seed), &x509.Certificate{SerialNumber: big.NewInt(1)}
	public := key.Public().(ed25519.PublicKey)
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	return &tls.Config{
		MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		ClientAuth:   tls.RequireAnyClientCert,
		// There is no authority to ask. The handshake proves the key, and this compares it.
		InsecureSkipVerify: true, //nolint:gosec // see above
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return errStranger
			}
			return nil
		},
	}, err
}

func newLinks(n *Node, secret []byte) (*links, error) {
	config, err := tlsOf(secret)
	if err != nil {
		return nil, err
	}
	l := &links{tls: config, log: n.opts.Log, view: &view{}, clients: map[lane]*oncrpc.Client{}}
	l.complaints.Interval = time.Minute
	// The lanes share no limit, so that none waits for another. What a gateway sends is bounded by what it takes from clients.
	limits := oncrpc.Limits{RecordSize: maxMessage, ConnectionCalls: 1 << 15, ConnectionBytes: 256 << 20, TotalCalls: math.MaxInt, TotalBytes: math.MaxInt}
	l.server = oncrpc.NewServer(oncrpc.ServerOptions{Log: n.opts.Log, Limits: limits},
		oncrpc.Program{Number: program, Version: version, Serve: n.answer, Quick: n.answerAtOnce})
	go func() { _ = l.server.Serve(tls.NewListener(n.opts.Listener, config)) }()
	return l, nil
}

// keep ends the calls to gateways that have gone.
func (l *links) keep(v *view) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.view = v
	for lane, client := range l.clients {
		if v.gateway(lane.to) == nil {
			client.Close()
			delete(l.clients, lane)
		}
	}
}

func (l *links) close() {
	l.keep(&view{})
	l.server.Close()
}

// link returns peer.ErrNotHere for a gateway that has gone.
func (n *Node) link(to lane) (*oncrpc.Client, error) {
	if n.view.Load().gateway(to.to) == nil { // as before Join
		return nil, peer.ErrNotHere
	}
	l := n.links
	l.mu.Lock()
	defer l.mu.Unlock()
	g := l.view.gateway(to.to)
	if g == nil {
		return nil, peer.ErrNotHere
	}
	if l.clients[to] == nil {
		l.clients[to] = oncrpc.NewClient(oncrpc.ClientOptions{
			MaxReplySize: maxMessage, Dial: func(ctx context.Context) (net.Conn, error) { return l.dial(ctx, g.Peer) },
		})
	}
	return l.clients[to], nil
}

func (l *links) dial(ctx context.Context, address string) (net.Conn, error) {
	dialer := tls.Dialer{Config: l.tls, NetDialer: &net.Dialer{
		Timeout: etcdTimeout, Control: limitSilence,
		KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: maxSilence / 2, Interval: time.Second, Count: 3},
	}}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err == nil {
		return abruptConn{conn.(*tls.Conn)}, nil
	}
	if ctx.Err() == nil {
		l.complaints.Do(func() {
			l.log.Warn("cannot reach another gateway; unless it has stopped, check its --peer and the firewall", "peer", address, "err", err)
		})
	}
	return nil, fmt.Errorf("%w: %s", peer.ErrNotHere, err.Error())
}

// abruptConn closes without TLS's farewell, which waits for a gateway that hangs.
type abruptConn struct{ *tls.Conn }

func (c abruptConn) Close() error { return c.NetConn().Close() }

// header comes before a call's arguments.
type header struct {
	about  xref.CatalogID
	method string
	size   int
}

func (h header) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(h.about))
	e.String(h.method)
	e.Uint32(uint32(h.size))
}

type opaque []byte

func (o *opaque) Decode(d *xdr.Decoder) { *o = append(*o, d.Opaque(maxMessage)...) }

// Send implements peer.Team.
func (n *Node) Send(ctx context.Context, to xref.CatalogID, method string, args []byte) ([]byte, error) {
	return n.send(ctx, n.view.Load().owners[to], to, method, args)
}

func (n *Node) send(ctx context.Context, gateway etcd.LeaseID, to xref.CatalogID, method string, args []byte) ([]byte, error) {
	client, err := n.link(lane{gateway, procCall})
	if err != nil {
		return nil, err
	}
	var result opaque
	buffer, err := client.Do(ctx, &oncrpc.Request{
		Program: program, Version: version, Procedure: procCall, Args: header{to, method, len(args)}, Payload: args,
	}, &result)
	buffer.Release()
	return result, err
}

// Handle implements peer.Team. Call it before Join.
func (n *Node) Handle(method string, handler peer.Handler) { n.handlers[method] = handler }

func (n *Node) answer(ctx context.Context, c *oncrpc.Call) error {
	if c.Procedure == procForward {
		return c.Unwrap(func(c *oncrpc.Call) error { return n.guests.Serve(ctx, c) })
	}
	about, method, args := c.Args.Uint32(), c.Args.Opaque(64), c.Args.Opaque(maxMessage)
	handler := n.handlers[string(method)]
	switch {
	case c.Procedure != procCall || handler == nil:
		return oncrpc.ErrProcUnavail
	case c.Args.Err() != nil:
		return oncrpc.ErrGarbageArgs
	}
	result := handler(ctx, xref.CatalogID(about), args)
	c.Reply.Uint32(uint32(len(result)))
	c.Attach(result, nil)
	return nil
}
