package oncrpc

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/xdr"
)

const (
	// plainReply is the room that every Call has for its results.
	plainReply = 512

	fingerprintedArgs = 8 << 10
)

// Call is one call being served. It is pooled: the Call, its Cred.Groups and
// every slice decoded from Args are valid only until the handler returns.
type Call struct {
	XID, Program, Version, Procedure uint32

	Route
	Cred  Credentials
	Args  xdr.Decoder
	Reply xdr.Encoder // the results; starts empty

	size        int
	args        []byte // all of Args, however much has been read
	fingerprint uint64 // 0 until computed

	conn      *serverConn // nil unless a worker has the call from one
	program   *Program    // nil if the call is refused before it reaches one
	once      bool
	replySize int
	dontCache bool
	verdict   verdict
	tail      attachment

	request     *bufpool.Buffer // holds args, unless the transport does
	replyBuffer *bufpool.Buffer // holds Reply, if replySpace is too small
	charged     usage           // what the transport has reserved for this call

	groupSpace  [MaxGroups]uint32
	headerSpace [markSize + maxReplyHeader]byte
	replySpace  [plainReply]byte
}

// attachment is the opaque data that ends a reply: in memory, or in a file.
type attachment struct {
	size int

	data  []byte
	owner *bufpool.Buffer

	file   *os.File
	offset int64
	done   func()
}

var callPool = sync.Pool{New: func() any { return new(Call) }}

func newCall(route Route) *Call {
	c, _ := callPool.Get().(*Call)
	c.Route, c.Reply.Buf = route, c.replySpace[:0]
	return c
}

// reset releases what c holds and readies it for its peer's next call.
func (c *Call) reset() {
	c.detach()
	c.request.Release()
	c.replyBuffer.Release()
	*c = Call{Route: c.Route, Cred: Credentials{Machine: c.Cred.Machine}}
	c.Reply.Buf = c.replySpace[:0]
}

func (c *Call) free() {
	c.reset()
	callPool.Put(c)
}

// Size returns the length in bytes of the request record.
func (c *Call) Size() int { return c.size }

// DontCache keeps this reply out of the reply cache, so that a later resend
// runs again. It suits replies that ask the client to retry.
func (c *Call) DontCache() { c.dontCache = true }

// Fingerprint identifies a call across resends, connections and server
// processes. It is never 0. It may be stored, so its recipe is fixed: the
// xxhash of the peer's 16-byte address, then xid, program, version, procedure,
// uid and gid in XDR, then the argument bytes. Of more than 8 KiB of those, it
// takes their length in XDR and the first 8 KiB.
func (c *Call) Fingerprint() uint64 {
	if c.fingerprint != 0 {
		return c.fingerprint
	}
	var space [44]byte
	address := c.Peer.Addr().As16()
	prefix := append(space[:0], address[:]...)
	for _, word := range [...]uint32{c.XID, c.Program, c.Version, c.Procedure, c.Cred.UID, c.Cred.GID} {
		prefix = binary.BigEndian.AppendUint32(prefix, word)
	}
	if len(c.args) > fingerprintedArgs {
		prefix = binary.BigEndian.AppendUint32(prefix, uint32(len(c.args)))
	}
	var digest xxhash.Digest
	digest.Reset()
	_, _ = digest.Write(prefix) // hashing cannot fail
	_, _ = digest.Write(c.args[:min(len(c.args), fingerprintedArgs)])
	c.fingerprint = max(digest.Sum64(), 1)
	return c.fingerprint
}

// Attach ends the reply with payload and its padding; a large payload is sent
// without being copied. The payload must not be a slice of Args. Its owner,
// which may be nil, is released once the reply is sent or abandoned. A reply
// has one attachment: a second replaces the first.
func (c *Call) Attach(payload []byte, owner *bufpool.Buffer) {
	c.detach()
	c.tail = attachment{size: len(payload), data: payload, owner: owner}
}

// AttachFile is Attach for the n bytes of f at off, which go by sendfile where
// there is one. Bytes past the end of f are sent as zeros. Done, which may be
// nil and must not block, is called once f is no longer needed.
func (c *Call) AttachFile(f *os.File, off int64, n int, done func()) {
	c.detach()
	c.tail = attachment{size: n, file: f, offset: off, done: done}
}

func (c *Call) detach() {
	tail := c.tail
	c.tail = attachment{}
	tail.owner.Release()
	if tail.done != nil {
		tail.done()
	}
}

// inlineAttachment copies the attachment onto the end of Reply.
func (c *Call) inlineAttachment() error {
	defer c.detach()
	if c.tail.file == nil {
		c.Reply.Fixed(c.tail.data)
		return nil
	}
	start, padded := c.Reply.Len(), c.tail.size+xdr.Padding(c.tail.size)
	c.Reply.Buf = slices.Grow(c.Reply.Buf, padded)[:start+padded]
	clear(c.Reply.Buf[start+c.tail.size:])
	return readOrZero(c.tail.file, c.Reply.Buf[start:start+c.tail.size], c.tail.offset)
}

// readOrZero fills b from f at offset, with zeros past the end of f.
func readOrZero(f *os.File, b []byte, offset int64) error {
	n, err := f.ReadAt(b, offset)
	if errors.Is(err, io.EOF) {
		clear(b[n:])
		return nil
	}
	return err
}

// ownArgs moves the unread arguments out of the transport's memory.
func (c *Call) ownArgs() {
	if c.request == nil {
		c.request = bufpool.Get(len(c.args))
		copy(c.request.B, c.args)
		c.args, c.Args = c.request.B, xdr.NewDecoder(c.request.B)
	}
}

// rewind undoes a handler's reading and writing.
func (c *Call) rewind() {
	c.detach()
	c.Args = xdr.NewDecoder(c.args)
	c.Reply.Buf = c.Reply.Buf[:0]
}

// resultSize returns the length of the reply, less its header.
func (c *Call) resultSize() int {
	return c.Reply.Len() + c.tail.size + xdr.Padding(c.tail.size)
}
