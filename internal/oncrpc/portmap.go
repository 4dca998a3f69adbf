package oncrpc

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"

	"nfsquared/internal/xdr"
)

// The port mapper (version 2) and rpcbind (3 and 4) protocols of RFC 1833.
const (
	PortmapPort    = 111
	PortmapProgram = 100000

	PortmapGetPort     = 3 // GETADDR in versions 3 and 4
	PortmapGetAddrList = 11

	// MaxPortmapString bounds netids, universal addresses and owners.
	MaxPortmapString = 255
)

// Protocol is a transport, by its IP protocol number.
type Protocol uint32

// The transports.
const (
	TCP Protocol = 6
	UDP Protocol = 17
)

// NetID names a transport and an address family (RFC 5665 section 5.1).
type NetID string

// NetID returns the name of p over IPv4 or IPv6.
func (p Protocol) NetID(ipv6 bool) NetID {
	id := NetID("tcp")
	if p == UDP {
		id = "udp"
	}
	if ipv6 {
		id += "6"
	}
	return id
}

// UniversalAddress writes an address as rpcbind does: the host, and then the
// two bytes of the port (RFC 5665 section 5.2.3).
func UniversalAddress(a netip.AddrPort) string {
	return fmt.Sprintf("%s.%d.%d", a.Addr().WithZone(""), a.Port()>>8, a.Port()&0xff)
}

// ParseUniversalAddress is the reverse of UniversalAddress.
func ParseUniversalAddress(text string) (netip.AddrPort, error) {
	if parts := strings.Split(text, "."); len(parts) >= 3 {
		host, port := parts[:len(parts)-2], parts[len(parts)-2:]
		addr, err := netip.ParseAddr(strings.Join(host, "."))
		high, errHigh := strconv.ParseUint(port[0], 10, 8)
		low, errLow := strconv.ParseUint(port[1], 10, 8)
		if errors.Join(err, errHigh, errLow) == nil {
			return netip.AddrPortFrom(addr.WithZone(""), uint16(high<<8|low)), nil
		}
	}
	return netip.AddrPort{}, fmt.Errorf("%q is not a universal address", text)
}

// ErrNotRegistered is returned by GetPort for a program that has no port.
var ErrNotRegistered = errors.New("not registered with the portmapper")

// PortQuery asks where a program listens.
type PortQuery struct {
	Program, Version uint32
	Protocol         Protocol
	IPv6             bool // the family by which the portmapper is called
}

// GetPort asks the portmapper that c calls, over either transport.
func GetPort(ctx context.Context, c Caller, q PortQuery) (uint16, error) {
	_, overUDP := c.(UDPClient)
	x := portExchange{PortQuery: q, version: 2, procedure: PortmapGetPort}
	switch {
	case !q.IPv6:
	case overUDP == (q.Protocol == UDP):
		x.version = 3
	default: // GETADDR answers for the transport that it came by, whatever it asks
		x.version, x.procedure = 4, PortmapGetAddrList
	}
	if err := c.Call(ctx, PortmapProgram, x.version, x.procedure, &x, &x); err != nil {
		return 0, fmt.Errorf("ask the portmapper: %w", err)
	}
	if x.port == 0 {
		return 0, fmt.Errorf("version %d of program %d is %w for %s", q.Version, q.Program, ErrNotRegistered, x.netID())
	}
	return x.port, nil
}

// portExchange is a query in one version of the protocol, and its answer.
type portExchange struct {
	PortQuery
	version, procedure uint32
	port               uint16
}

func (x *portExchange) netID() NetID { return x.Protocol.NetID(x.IPv6) }

func (x *portExchange) Encode(e *xdr.Encoder) {
	e.Uint32(x.Program)
	e.Uint32(x.Version)
	if x.version == 2 {
		e.Uint32(uint32(x.Protocol))
		e.Uint32(0) // the port
		return
	}
	e.String(string(x.netID()))
	e.String("") // the address
	e.String("") // the owner
}

func (x *portExchange) Decode(d *xdr.Decoder) {
	switch x.version {
	case 2:
		port := d.Uint32()
		if port > math.MaxUint16 {
			d.Fail(fmt.Errorf("port %d is out of range", port))
		}
		x.port = uint16(port)
	case 3:
		x.takeAddress(d, d.String(MaxPortmapString))
	default:
		for d.Bool() {
			address, netID := d.String(MaxPortmapString), NetID(d.String(MaxPortmapString))
			d.Uint32()                 // semantics
			d.Opaque(MaxPortmapString) // family
			d.Opaque(MaxPortmapString) // protocol
			if netID == x.netID() {
				x.takeAddress(d, address)
			}
		}
	}
}

func (x *portExchange) takeAddress(d *xdr.Decoder, universal string) {
	if universal != "" {
		address, err := ParseUniversalAddress(universal)
		d.Fail(err)
		x.port = address.Port()
	}
}
