package oncrpc

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"runtime/debug"
	"slices"

	"nfsquared/internal/bufpool"
)

// Program is one version of an RPC program. Only Serve is required.
type Program struct {
	Number, Version uint32

	// UDP offers the program on the sockets of ServeUDP too.
	UDP bool

	// Serve answers a call, on a worker goroutine. Its context ends when the
	// server is closed, not when the connection drops: the client may resend
	// the call on a new connection and wait for this run's reply.
	//
	// ErrProcUnavail, ErrGarbageArgs and ErrAuthTooWeak become those refusals,
	// ErrNoReply sends and caches nothing, and any other error is SYSTEM_ERR.
	Serve func(ctx context.Context, c *Call) error

	// Quick is tried first, on the connection's reader, and must not block. If
	// it returns false, Args and Reply are rewound and Serve runs. It is not
	// tried for Once procedures, whose answer may already be in the cache.
	Quick func(c *Call) bool

	// Once reports whether a procedure must not run again when it is resent.
	Once func(procedure uint32) bool

	// Bulk marks the Once procedures that come in long streams. Their replies
	// have a cache of their own, so that they do not push out the others.
	Bulk func(procedure uint32) bool

	// ReplySize returns the bytes to reserve for a reply that may be large,
	// attachment included. It must not block.
	ReplySize func(c *Call) int
}

const (
	// Up to this size, reading a file costs less than a separate sendfile.
	maxInlineFile = 16 << 10

	// Larger replies are mostly attachment, so Reply gets no more room than this.
	maxReplyBuffer = 32 << 10
)

// dispatcher turns calls into replies, whatever transport carries them.
type dispatcher struct {
	programs  []Program
	cache     *replyCache
	bulk      *replyCache
	maxReply  int
	offersTLS bool
	log       *slog.Logger
}

// accept decodes a message into c and finds its program. A call that is
// refused is answered by quick; a TLS probe that is not, by the transport.
func (d *dispatcher) accept(c *Call, message []byte) error {
	if err := c.decodeHeader(message); err != nil || !c.verdict.success() {
		return err
	}
	if c.Cred.Flavor == authTLS {
		c.verdict.Auth = d.judgeProbe(c)
		return nil
	}
	if c.program, c.verdict = d.find(c); c.program != nil {
		d.classify(c)
	}
	return nil
}

func (d *dispatcher) find(c *Call) (*Program, verdict) {
	mismatch := verdict{Accept: ProgMismatch, Low: math.MaxUint32}
	for i := range d.programs {
		p := &d.programs[i]
		if p.Number != c.Program || c.UDP && !p.UDP {
			continue
		}
		if p.Version == c.Version {
			return p, verdict{}
		}
		mismatch.Low, mismatch.High = min(mismatch.Low, p.Version), max(mismatch.High, p.Version)
	}
	if mismatch.Low > mismatch.High {
		return nil, verdict{Accept: ProgUnavail}
	}
	return nil, mismatch
}

func (d *dispatcher) classify(c *Call) {
	defer d.recoverHandler(c)
	c.once = c.program.Once != nil && c.program.Once(c.Procedure)
	if c.program.ReplySize != nil {
		c.replySize = min(max(c.program.ReplySize(c), 0), d.maxReply)
		c.rewind()
	}
}

// quick answers c if that can be done without blocking.
func (d *dispatcher) quick(c *Call) bool {
	if c.verdict.success() && (c.once || c.program.Quick == nil || !d.runQuick(c)) {
		c.rewind()
		return !c.verdict.success()
	}
	return true
}

func (d *dispatcher) runQuick(c *Call) bool {
	defer d.recoverHandler(c)
	growReply(c)
	return c.program.Quick(c)
}

// serve answers c, however long that takes. False means: send nothing.
func (d *dispatcher) serve(ctx context.Context, c *Call) bool {
	if !c.once {
		return d.run(ctx, c)
	}
	cache := d.cache
	if c.program.Bulk != nil && c.program.Bulk(c.Procedure) {
		cache = d.bulk
	}
	// What a call is told may depend on its protection, so that must match too.
	key := c.Fingerprint() + uint64(c.Security)
	reply, first := cache.begin(key)
	if first {
		if d.run(ctx, c) {
			reply = &cachedReply{c.verdict, slices.Clone(c.Reply.Buf)}
		}
		// After SYSTEM_ERR the work may be half done; other refusals did none.
		ran := c.verdict.success() || c.verdict.Accept == SystemErr
		cache.finish(key, reply, reply != nil && ran && !c.dontCache)
	} else if reply != nil {
		c.verdict = reply.verdict
		c.Reply.Buf = append(c.Reply.Buf, reply.results...)
	}
	return reply != nil
}

func (d *dispatcher) run(ctx context.Context, c *Call) bool {
	err := d.runServe(ctx, c)
	if err == nil && (c.once || c.tail.file != nil && c.tail.size <= maxInlineFile) {
		err = c.inlineAttachment()
	}
	switch {
	case err == nil:
		return true
	case errors.Is(err, ErrNoReply), ctx.Err() != nil:
		return false
	case errors.Is(err, ErrProcUnavail):
		c.verdict.Accept = ProcUnavail
	case errors.Is(err, ErrGarbageArgs):
		c.verdict.Accept = GarbageArgs
	case errors.Is(err, ErrAuthTooWeak):
		c.verdict.Auth = AuthTooWeak
	default:
		d.logFailure(c, "RPC handler failed", "error", err)
		c.verdict.Accept = SystemErr
	}
	c.rewind()
	return true
}

func (d *dispatcher) runServe(ctx context.Context, c *Call) error {
	defer d.recoverHandler(c)
	growReply(c)
	return c.program.Serve(ctx, c)
}

// growReply gives a large reply pooled memory to be encoded in.
func growReply(c *Call) {
	if c.replySize > plainReply && c.replyBuffer == nil {
		c.replyBuffer = bufpool.Get(min(c.replySize, maxReplyBuffer))
		c.Reply.Buf = c.replyBuffer.B[:0]
	}
}

// recoverHandler, when deferred, turns a panic into SYSTEM_ERR.
func (d *dispatcher) recoverHandler(c *Call) {
	if cause := recover(); cause != nil {
		d.logFailure(c, "RPC handler panicked", "panic", cause, "stack", string(debug.Stack()))
		c.verdict = verdict{Accept: SystemErr}
		c.rewind()
	}
}

func (d *dispatcher) logFailure(c *Call, message string, details ...any) {
	d.log.With("peer", c.Peer, "program", c.Program, "procedure", c.Procedure).Error(message, details...)
}
