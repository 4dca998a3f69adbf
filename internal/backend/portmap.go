package backend

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

// service is a program that the server must offer, in version 3.
type service struct {
	name, option string
	program      uint32
}

var (
	nfsService   = service{"NFS", "nfsport", nfs3.Program}
	mountService = service{"MOUNT", "mountport", nfs3.MountProgram}
)

// findPort returns the given port, or if that is 0, what the portmapper says.
func (c *Client) findPort(ctx context.Context, host string, given uint16, s service) (uint16, error) {
	if given != 0 {
		return given, nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.HangTimeout)
	defer cancel()
	port, err := askPortmapper(ctx, host, c.portmapperPort, s.program)
	if rejected, ok := errors.AsType[*oncrpc.RejectedError](err); ok {
		return 0, fmt.Errorf("the portmapper does not help (%w); give nfsport= and mountport= in the URL", rejected)
	}
	if errors.Is(err, oncrpc.ErrNotRegistered) { // also how a server looks while it starts
		return 0, &unavailableError{text: fmt.Sprintf("%s version 3 over TCP is not registered with the portmapper; "+
			"start the NFS server with version 3 enabled, or give %s= in the URL", s.name, s.option)}
	}
	if err != nil {
		return 0, nobodyAnswers("portmapper", c.portmapperPort, err,
			"start rpcbind and the NFS server there, or give nfsport= and mountport= in the URL")
	}
	return port, nil
}

func askPortmapper(ctx context.Context, host string, port uint16, program uint32) (uint16, error) {
	socket, err := dialFrom(ctx, nil, host, port)
	if err != nil {
		return 0, err
	}
	pm := newConn(socket, oncrpc.Credentials{}, nil)
	defer pm.close()
	if pm.remote().IP.To4() != nil {
		return oncrpc.GetPort(ctx, pm.rpc, program, nfs3.Version)
	}
	query := tcp6Query{program: program}
	err = pm.rpc.Call(ctx, rpcbindProgram, rpcbindVersion, rpcbindGetAddr, &query, &query)
	if err == nil && query.port == 0 {
		err = oncrpc.ErrNotRegistered
	}
	return query.port, err
}

// The portmapper protocol knows only IPv4; this is its successor (RFC 1833, section 2).
const (
	rpcbindProgram   = 100000
	rpcbindVersion   = 3
	rpcbindGetAddr   = 3
	maxUniversalAddr = 128
)

// tcp6Query is a GETADDR call, and its answer.
type tcp6Query struct {
	program uint32
	port    uint16
}

func (q *tcp6Query) Encode(e *xdr.Encoder) {
	e.Uint32(q.program)
	e.Uint32(nfs3.Version)
	e.String("tcp6")
	e.String("") // address
	e.String("") // owner
}

// Decode reads a universal address, which is empty or ends in the two bytes of
// the port (RFC 5665, section 5.2.3.4).
func (q *tcp6Query) Decode(d *xdr.Decoder) {
	parts := strings.Split(d.String(maxUniversalAddr), ".")
	if len(parts) < 3 {
		return
	}
	for _, part := range parts[len(parts)-2:] {
		b, err := strconv.ParseUint(part, 10, 8)
		if err != nil {
			d.Fail(err)
		}
		q.port = q.port<<8 | uint16(b)
	}
}
