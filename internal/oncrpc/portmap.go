package oncrpc

import (
	"context"
	"errors"
	"fmt"
	"math"

	"nfsquared/internal/xdr"
)

// The port mapper protocol (RFC 1833 section 3).
const (
	PortmapPort = 111

	portmapProgram = 100000
	portmapVersion = 2
	portmapGetPort = 3
	protocolTCP    = 6
)

// ErrNotRegistered is returned by GetPort for a program that has no TCP port.
var ErrNotRegistered = errors.New("not registered with the portmapper for TCP")

type portQuery struct{ program, version uint32 }

func (q portQuery) Encode(e *xdr.Encoder) {
	e.Uint32(q.program)
	e.Uint32(q.version)
	e.Uint32(protocolTCP)
	e.Uint32(0) // the port, which a query leaves out
}

type portAnswer uint16

func (a *portAnswer) Decode(d *xdr.Decoder) {
	port := d.Uint32()
	if port > math.MaxUint16 {
		d.Fail(fmt.Errorf("port %d is out of range", port))
	}
	*a = portAnswer(port)
}

// GetPort asks the portmapper that c dials for the TCP port of a program.
func GetPort(ctx context.Context, c *Client, program, version uint32) (uint16, error) {
	var port portAnswer
	if err := c.Call(ctx, portmapProgram, portmapVersion, portmapGetPort, portQuery{program, version}, &port); err != nil {
		return 0, fmt.Errorf("ask the portmapper: %w", err)
	}
	if port == 0 {
		return 0, fmt.Errorf("version %d of program %d is %w", version, program, ErrNotRegistered)
	}
	return uint16(port), nil
}
