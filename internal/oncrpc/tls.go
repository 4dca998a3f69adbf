package oncrpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/xdr"
)

// RPC-with-TLS (RFC 9289). The client calls NULL with AUTH_TLS credentials. A
// server that agrees answers with the verifier STARTTLS, and the handshake follows.
const (
	authTLS  AuthFlavor = 7
	startTLS            = "STARTTLS"
)

var (
	// ErrNoTLS means that a server declined the probe.
	ErrNoTLS = errors.New("the server does not offer TLS")

	errAfterProbe = errors.New("data came between the AUTH_TLS probe and its reply")
)

// forRPC returns a copy of config, which may be nil, that follows RFC 9289. A
// peer may leave out ALPN, as Linux's tlshd does, but not name another protocol.
func forRPC(config *tls.Config) *tls.Config {
	if config == nil {
		return nil
	}
	config = config.Clone()
	config.MinVersion, config.NextProtos = tls.VersionTLS13, []string{"sunrpc"}
	config.SessionTicketsDisabled = true // connections last, and each must show its certificate
	config.DynamicRecordSizingDisabled = true
	if config.ClientCAs != nil && config.ClientAuth == tls.NoClientCert {
		config.ClientAuth = tls.VerifyClientCertIfGiven
	}
	return config
}

// judgeProbe gives the verdict on a call with AUTH_TLS credentials.
func (d *dispatcher) judgeProbe(c *Call) AuthStatus {
	switch {
	case c.Procedure != 0 || c.Security != Plain:
		return AuthBadCred
	case !d.offersTLS || c.UDP:
		return AuthRejectedCred // as for any flavor that is not spoken
	}
	return AuthOK
}

// upgrade answers the present call, which is a probe, and goes on under TLS.
func (c *serverConn) upgrade() error {
	if c.records.end > c.records.start {
		return errAfterProbe // it must not pass for protected
	}
	c.flushBatch()
	c.unsent.Wait()
	c.readStall.restart()
	defer c.readStall.stop()

	e := xdr.Encoder{Buf: make([]byte, markSize)}
	for _, word := range [...]uint32{c.call.XID, msgReply, msgAccepted, uint32(AuthNone)} {
		e.Uint32(word)
	}
	e.String(startTLS)
	e.Uint32(uint32(Success))
	putMark(e.Buf, e.Len()-markSize)
	if _, err := c.socket.Write(e.Buf); err != nil {
		return err
	}
	security := TLS
	secured := tls.Server(c.socket, serverConfig(c.server.tls, func() { security = MutualTLS }))
	if err := secured.Handshake(); err != nil {
		c.server.warn("a TLS handshake failed", "peer", c.route.Peer, "error", err)
		return io.EOF // so that the connection lingers, and the alert arrives
	}
	c.stream, c.route.Security = secured, security
	c.recharge(c.call, usage{})
	c.call.reset()
	c.call.Route = c.route
	return nil
}

// StartTLS protects a new connection to a server of the given program. After an
// error, the socket is good only for closing.
func StartTLS(ctx context.Context, socket net.Conn, program, version uint32, config *tls.Config) (net.Conn, error) {
	if err := ProbeTLS(ctx, socket, program, version); err != nil {
		return nil, err
	}
	config, err := clientConfig(config)
	if err != nil {
		return nil, err
	}
	secured := tls.Client(socket, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		return nil, err
	}
	return abruptConn{secured, socket}, nil
}

// abruptConn closes without TLS's farewell, which can wait for a peer that hangs.
type abruptConn struct {
	net.Conn
	socket net.Conn
}

func (c abruptConn) Close() error { return c.socket.Close() }

// ProbeTLS is the first half of StartTLS. It returns nil if the server offers TLS.
func ProbeTLS(ctx context.Context, socket net.Conn, program, version uint32) (err error) {
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	defer func() {
		if !stop() {
			err = ctx.Err()
		}
	}()
	r := &Request{XID: rand.Uint32(), Program: program, Version: version}
	m := newMessage(r, &Credentials{Flavor: authTLS})
	defer m.finish()
	if _, err := socket.Write(m.pieces[0]); err != nil {
		return err
	}
	const limit = 2 * maxAuthBody
	records := recordReader{source: socket, limit: limit, buf: make([]byte, limit+2*markSize)}
	records.allocate = func(int) (*bufpool.Buffer, error) { return nil, errRecordTooLarge }
	record, _, err := records.next()
	if err != nil {
		return fmt.Errorf("no answer to the TLS probe: %w", err)
	}
	return decodeProbeReply(record, r.XID)
}

func decodeProbeReply(record []byte, xid uint32) error {
	d := xdr.NewDecoder(record)
	if d.Uint32() != xid || d.Uint32() != msgReply {
		return ErrBadReply
	}
	if d.Uint32() != msgAccepted || AuthFlavor(d.Uint32()) != AuthNone || d.String(maxAuthBody) != startTLS {
		return ErrNoTLS
	}
	return nil
}
