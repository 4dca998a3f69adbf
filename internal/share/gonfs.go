package share

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"

	gonfs "github.com/willscott/go-nfs"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
)

func init() { gonfs.Log.SetLevel(gonfs.PanicLevel) } // it logs each lookup of a missing name

const (
	lastFragment = 1 << 31
	// replyHead is the record mark, xid, direction, verdict, empty verifier and accept status.
	replyHead = 7 * 4
)

// askGoNFS has go-nfs run one call on a connection of its own, in memory, and returns the result.
// So it sees only whole records that were made here, and runs any number of calls at once.
func askGoNFS(ctx context.Context, handler gonfs.Handler, procedure uint32, args xdr.Encodable) ([]byte, error) {
	var request xdr.Encoder
	for _, word := range []uint32{0, 1, 0, 2, nfs3.Program, nfs3.Version, procedure, 0, 0, 0, 0} { // RFC 5531 section 9
		request.Uint32(word)
	}
	args.Encode(&request)
	binary.BigEndian.PutUint32(request.Buf, lastFragment|uint32(request.Len()-4))

	ours, theirs := net.Pipe()
	defer ours.Close()
	defer context.AfterFunc(ctx, func() { _ = ours.Close() })()
	server := gonfs.Server{Handler: handler, ID: [8]byte{1}}
	_ = server.Serve(&oneConnection{conn: primed{theirs, io.MultiReader(bytes.NewReader(request.Buf), theirs)}}) // it ends at the second Accept

	head := make([]byte, replyHead)
	if _, err := io.ReadFull(ours, head); err != nil {
		return nil, err
	}
	if binary.BigEndian.Uint32(head[replyHead-4:]) != 0 {
		return nil, nfs3.ErrServerFault
	}
	result := make([]byte, binary.BigEndian.Uint32(head)-lastFragment+4-replyHead)
	_, err := io.ReadFull(ours, result)
	return result, err
}

// primed is a connection whose request has arrived.
type primed struct {
	net.Conn
	input io.Reader
}

func (p primed) Read(b []byte) (int, error) { return p.input.Read(b) }

type oneConnection struct {
	conn     net.Conn
	accepted bool
}

func (l *oneConnection) Accept() (net.Conn, error) {
	if l.accepted {
		return nil, io.EOF
	}
	l.accepted = true
	return l.conn, nil
}

func (l *oneConnection) Close() error   { return nil }
func (l *oneConnection) Addr() net.Addr { return l.conn.LocalAddr() }
