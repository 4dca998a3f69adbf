package oncrpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/xdr"
)

var (
	// ErrConnection marks a failed dial or a lost connection. The call may or
	// may not have run. The next call dials again.
	ErrConnection = errors.New("connection failed")

	// ErrClientClosed is returned by calls on a closed Client.
	ErrClientClosed = errors.New("RPC client is closed")

	errDropped = errors.New("given up as unresponsive")
)

// ClientOptions configure a Client. Only Dial is required.
type ClientOptions struct {
	// Dial connects to the server. It must return soon after ctx ends.
	Dial func(ctx context.Context) (net.Conn, error)

	Cred Credentials

	// MaxReplySize is the largest reply record; a larger one breaks the
	// connection. Default DefaultRecordSize.
	MaxReplySize int

	// ReadBuffer is what a connection keeps for reading replies. Default 32 KiB.
	ReadBuffer int

	// OnConnectionLost is called when an established connection breaks or is
	// dropped, before its calls fail and before another is dialled. Close does
	// not cause it. It must not use the Client.
	OnConnectionLost func()
}

// Request is one call to make.
type Request struct {
	Program, Version, Procedure uint32

	// XID is assigned by Do if it is 0, so that a second Do is a resend.
	XID uint32

	Cred    *Credentials  // optional; overrides the client's
	Args    xdr.Encodable // optional
	Payload []byte        // sent after Args and padded, without being copied
}

// Client makes concurrent calls over one connection, which it dials on demand.
type Client struct {
	options ClientOptions
	lastXID atomic.Uint32
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc

	mu      sync.Mutex // guards conn and dialing
	conn    *clientConn
	dialing *dialAttempt
}

// dialAttempt lets concurrent calls share one dial. It ends with neither a
// connection nor an error if the dialling call gave up; another then takes over.
type dialAttempt struct {
	done chan struct{}
	conn *clientConn
	err  error
}

// NewClient returns a client that has not yet connected.
func NewClient(options ClientOptions) *Client {
	setDefault(&options.MaxReplySize, DefaultRecordSize)
	setDefault(&options.ReadBuffer, clientReadBuffer)
	c := &Client{options: options}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	// Servers remember xids, so a new client must not repeat its predecessor's.
	c.lastXID.Store(rand.Uint32())
	return c
}

// Do makes one attempt at a call, and decodes its results into reply, which
// may be nil. Slices in reply alias the returned buffer until it is released.
//
// The error is the context's, or a *RejectedError, or matches ErrConnection,
// ErrBadReply or ErrClientClosed. The buffer is nil if there is an error.
func (c *Client) Do(ctx context.Context, r *Request, reply xdr.Decodable) (*bufpool.Buffer, error) {
	record, err := c.exchange(ctx, r)
	if err != nil {
		return nil, err
	}
	if err := decodeReply(record.B, reply); err != nil {
		record.Release()
		return nil, err
	}
	return record, nil
}

// Call is Do for a reply that owns its memory.
func (c *Client) Call(ctx context.Context, program, version, procedure uint32, args xdr.Encodable, reply xdr.Decodable) error {
	record, err := c.exchange(ctx, &Request{Program: program, Version: version, Procedure: procedure, Args: args})
	if err != nil {
		return err
	}
	defer record.Release()
	return decodeReply(slices.Clone(record.B), reply)
}

// Drop abandons the present connection. Its calls fail with ErrConnection.
func (c *Client) Drop() {
	if conn := c.present(); conn != nil {
		conn.fail(errDropped)
	}
}

// Close fails all present and future calls with ErrClientClosed.
func (c *Client) Close() {
	c.cancel()
	c.Drop()
}

func (c *Client) exchange(ctx context.Context, r *Request) (*bufpool.Buffer, error) {
	for r.XID == 0 {
		r.XID = c.lastXID.Add(1)
	}
	conn, err := c.connect(ctx)
	if err != nil {
		return nil, err
	}
	return conn.exchange(ctx, r.XID, newMessage(r, cmp.Or(r.Cred, &c.options.Cred)))
}

// decodeReply decodes a record whose xid and message type have been checked.
func decodeReply(record []byte, reply xdr.Decodable) error {
	d := xdr.NewDecoder(record)
	d.Fixed(8)
	if v := decodeVerdict(&d); d.Err() == nil && !v.success() {
		rejected := RejectedError(v)
		return &rejected
	}
	if d.Err() == nil && reply != nil {
		reply.Decode(&d)
	}
	if d.Err() != nil {
		return fmt.Errorf("%w: %w", ErrBadReply, d.Err())
	}
	return nil
}

func (c *Client) present() *clientConn {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.conn
}

func (c *Client) connect(ctx context.Context) (*clientConn, error) {
	for {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if c.ctx.Err() != nil {
			return nil, ErrClientClosed
		}
		c.mu.Lock()
		conn, attempt := c.conn, c.dialing
		if conn == nil && attempt == nil {
			c.dialing = &dialAttempt{done: make(chan struct{})}
		}
		c.mu.Unlock()
		if conn != nil {
			return conn, nil
		}
		if attempt == nil {
			attempt = c.dial(ctx)
		}
		select {
		case <-attempt.done:
			if attempt.conn != nil || attempt.err != nil {
				return attempt.conn, attempt.err
			}
		case <-ctx.Done():
		}
	}
}

// dial carries out c.dialing, and returns it finished.
func (c *Client) dial(ctx context.Context) *dialAttempt {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.ctx, cancel)()
	socket, err := c.options.Dial(ctx)
	if deadline, ok := ctx.Deadline(); ok && err != nil && !time.Now().Before(deadline) {
		<-ctx.Done() // a dialler can notice the deadline just before the context does
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	attempt := c.dialing
	switch {
	case err == nil && c.ctx.Err() != nil:
		_ = socket.Close() // nothing was written
	case err == nil:
		c.conn = newClientConn(c, socket)
		attempt.conn = c.conn
	case ctx.Err() == nil:
		attempt.err = fmt.Errorf("%w: %w", ErrConnection, err)
	}
	c.dialing = nil
	close(attempt.done)
	return attempt
}

// lose forgets the present connection, and returns the error for its calls.
func (c *Client) lose(cause error) error {
	err := ErrClientClosed
	if c.ctx.Err() == nil {
		err = fmt.Errorf("%w: %w", ErrConnection, cause)
		if c.options.OnConnectionLost != nil {
			c.options.OnConnectionLost()
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.conn = nil
	return err
}
