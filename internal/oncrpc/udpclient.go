package oncrpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"time"

	"nfsquared/internal/xdr"
)

// Caller makes calls. Both *Client and UDPClient do.
type Caller interface {
	Call(ctx context.Context, program, version, procedure uint32, args xdr.Encodable, reply xdr.Decodable) error
}

const udpAttempts = 4

var errSilent = errors.New("no reply over UDP")

// UDPClient makes calls over UDP, each from a socket of its own, so it needs no
// closing. Only Server is required.
type UDPClient struct {
	Server netip.AddrPort
	From   netip.AddrPort // the system chooses an address or port that is zero
	Cred   Credentials

	// Resend is the wait for the first reply, default 500 ms. It doubles with
	// each of four attempts.
	Resend time.Duration
}

// Call makes a call, resending it with the same xid until it is answered. Its
// errors are those of Client.Do; silence and a closed port are ErrConnection.
func (c UDPClient) Call(ctx context.Context, program, version, procedure uint32, args xdr.Encodable, reply xdr.Decodable) error {
	socket, err := c.dial()
	if err != nil {
		return err
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	r := &Request{XID: rand.Uint32(), Program: program, Version: version, Procedure: procedure, Args: args}
	datagram, wait := c.encode(r), cmp.Or(c.Resend, 500*time.Millisecond)
	for attempt := range udpAttempts {
		record, err := attemptUDP(socket, datagram, r.XID, wait<<attempt)
		switch {
		case err == nil:
			return decodeReply(record, reply)
		case ctx.Err() != nil:
			return ctx.Err()
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return fmt.Errorf("%w: %w", ErrConnection, err)
		}
	}
	return fmt.Errorf("%w: %w", ErrConnection, errSilent)
}

// Send sends a call once, and waits for no reply.
func (c UDPClient) Send(program, version, procedure uint32, args xdr.Encodable) error {
	socket, err := c.dial()
	if err != nil {
		return err
	}
	defer socket.Close()
	r := &Request{XID: rand.Uint32(), Program: program, Version: version, Procedure: procedure, Args: args}
	if _, err := socket.Write(c.encode(r)); err != nil {
		return fmt.Errorf("%w: %w", ErrConnection, err)
	}
	return nil
}

func (c UDPClient) dial() (*net.UDPConn, error) {
	socket, err := net.DialUDP("udp", net.UDPAddrFromAddrPort(c.From), net.UDPAddrFromAddrPort(c.Server))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConnection, err)
	}
	return socket, nil
}

func (c UDPClient) encode(r *Request) []byte {
	var e xdr.Encoder
	encodeCallHeader(&e, r, &c.Cred)
	if r.Args != nil {
		r.Args.Encode(&e)
	}
	return e.Buf
}

// attemptUDP sends a call and returns its reply, passing over other datagrams.
func attemptUDP(socket *net.UDPConn, datagram []byte, xid uint32, wait time.Duration) ([]byte, error) {
	if _, err := socket.Write(datagram); err != nil {
		return nil, err
	}
	if err := socket.SetReadDeadline(time.Now().Add(wait)); err != nil {
		return nil, err
	}
	for record := make([]byte, maxDatagram); ; {
		n, err := socket.Read(record)
		if err != nil {
			return nil, err
		}
		d := xdr.NewDecoder(record[:n])
		if answers, kind := d.Uint32(), d.Uint32(); answers == xid && kind == msgReply {
			return record[:n], nil
		}
	}
}
