// Package nfsclient is a raw NFSv3 and MOUNT client for tests and benchmarks:
// one method a procedure, no cache, and any credentials or xid for each call.
//
// A method returns the server's result, refusals included. If there is none, or
// it does not decode exactly, the test fails and the result's status is NoReply.
// Like a kernel, it tries again on JUKEBOX, which an overloaded machine may cause at any time.
package nfsclient

import (
	"context"
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

// NoReply is the status of a call that got no result. No server sends it.
const NoReply nfs3.Status = 1<<32 - 1

const (
	callTimeout  = 2 * time.Minute // only keeps a failing test from hanging
	maxSends     = 3
	jukeboxDelay = 50 * time.Millisecond
)

// User is who makes a call. The zero User is root.
type User struct {
	UID, GID uint32
	Groups   []uint32
}

// Client is safe for concurrent use. Those derived from it share its connection.
type Client struct {
	t    testing.TB
	rpc  *oncrpc.Client
	cred oncrpc.Credentials
	xid  uint32

	impatient bool
	witness   Witness
}

// New returns root's client of a server that has NFS and MOUNT on one port.
// It asks for the address whenever it connects, and closes when the test ends.
func New(t testing.TB, address func() string) *Client { return From(t, nil, address) }

// From is New for a client with a given address and port.
func From(t testing.TB, local net.Addr, address func() string) *Client {
	rpc := oncrpc.NewClient(oncrpc.ClientOptions{Dial: func(ctx context.Context) (net.Conn, error) {
		return (&net.Dialer{LocalAddr: local}).DialContext(ctx, "tcp", address())
	}})
	t.Cleanup(rpc.Close)
	return Client{t: t, rpc: rpc}.As(User{})
}

// As returns a client whose calls are a user's.
func (c Client) As(u User) *Client {
	c.cred = oncrpc.Credentials{Flavor: oncrpc.AuthSys, Machine: "test", UID: u.UID, GID: u.GID, Groups: u.Groups}
	return &c
}

// Anonymous returns a client whose calls carry AUTH_NONE.
func (c Client) Anonymous() *Client {
	c.cred = oncrpc.Credentials{}
	return &c
}

// WithXID returns a client whose calls all have one xid, so that making the same call again is a resend.
func (c Client) WithXID(xid uint32) *Client {
	c.xid = xid
	return &c
}

// Impatient returns a client for which JUKEBOX is a result.
func (c Client) Impatient() *Client {
	c.impatient = true
	return &c
}

// Reconnect drops the connection. The next call makes another.
func (c *Client) Reconnect() { c.rpc.Drop() }

// Raw is arguments or a result as they are on the wire.
type Raw []byte

// Encode implements xdr.Encodable.
func (r Raw) Encode(e *xdr.Encoder) { e.Buf = append(e.Buf, r...) }

// Decode implements xdr.Decodable.
func (r *Raw) Decode(d *xdr.Decoder) { *r = d.Fixed(len(d.Rest())) }

// Call makes any call, and leaves errors to the caller. Either of args and
// result may be nil. Like a kernel, it resends when the connection is lost.
func (c *Client) Call(ctx context.Context, program, version, procedure uint32, args xdr.Encodable, result xdr.Decodable) (err error) {
	request := &oncrpc.Request{Program: program, Version: version, Procedure: procedure, XID: c.xid, Cred: &c.cred, Args: args}
	for range maxSends {
		// The buffer is never released, for the result points into it.
		if _, err = c.rpc.Do(ctx, request, exactly{result}); !errors.Is(err, oncrpc.ErrConnection) {
			break
		}
	}
	return err
}

// exactly refuses bytes after a result, as strict clients do.
type exactly struct{ result xdr.Decodable }

func (e exactly) Decode(d *xdr.Decoder) {
	if e.result != nil {
		e.result.Decode(d)
	}
	if extra := len(d.Rest()); extra > 0 {
		d.Fail(fmt.Errorf("%d bytes follow the result", extra))
	}
}

// deferrable notes whether a result says to try again later.
type deferrable struct {
	result         xdr.Decodable
	patient, later bool
	status         nfs3.Status
}

func (r *deferrable) Decode(d *xdr.Decoder) {
	if r.result != nil {
		ahead := *d
		r.status = nfs3.Status(ahead.Uint32())
		r.later = r.patient && r.status == nfs3.ErrJukebox
		r.result.Decode(d)
	}
}

// send makes a call that must be answered. NFS and MOUNT are both version 3.
func (c *Client) send(program, procedure uint32, args xdr.Encodable, result xdr.Decodable) {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	var err error
	for later := true; later && err == nil; {
		answer := &deferrable{result: result, patient: program == nfs3.Program && !c.impatient, status: NoReply}
		ended := c.announce(program, procedure, args)
		err = c.Call(ctx, program, nfs3.Version, procedure, args, answer)
		ended(answer.status)
		if later = answer.later; later {
			time.Sleep(jukeboxDelay)
		}
	}
	if err == nil {
		return
	}
	c.t.Errorf("procedure %d of program %d: %v", procedure, program, err)
	if result != nil {
		// Every refusal is a status and up to four optional things.
		var e xdr.Encoder
		e.Uint32(uint32(NoReply))
		d := xdr.NewDecoder(append(e.Buf, make([]byte, 16)...))
		result.Decode(&d)
	}
}
