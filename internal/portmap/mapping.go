package portmap

import (
	"errors"
	"net/netip"
	"slices"

	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

// The procedures of RFC 1833. Those up to DUMP have one number in all versions.
const (
	procNull        = 0
	procSet         = 1
	procUnset       = 2
	procGetAddr     = oncrpc.PortmapGetPort
	procDump        = 4
	procGetTime     = 6
	procGetVersAddr = 9
	procGetAddrList = oncrpc.PortmapGetAddrList
)

// transport is what a netid stands for.
type transport struct {
	protocol oncrpc.Protocol
	ipv6     bool
}

var transports = []transport{{oncrpc.TCP, false}, {oncrpc.UDP, false}, {oncrpc.TCP, true}, {oncrpc.UDP, true}}

func (t transport) netID() oncrpc.NetID { return t.protocol.NetID(t.ipv6) }

// transportOf returns false for a netid that is not of TCP or UDP, such as "local".
func transportOf(id oncrpc.NetID) (transport, bool) {
	for _, t := range transports {
		if t.netID() == id {
			return t, true
		}
	}
	return transport{}, false
}

// key is what a portmapper keeps one address for.
type key struct {
	program, version uint32
	netID            oncrpc.NetID
}

// mapping is one registration, the struct rpcb of RFC 1833 section 2.1.
type mapping struct {
	key
	address string // universal
	owner   string
}

func (m *mapping) Encode(e *xdr.Encoder) {
	e.Uint32(m.program)
	e.Uint32(m.version)
	e.String(string(m.netID))
	e.String(m.address)
	e.String(m.owner)
}

func (m *mapping) Decode(d *xdr.Decoder) {
	m.program, m.version = d.Uint32(), d.Uint32()
	m.netID = oncrpc.NetID(d.String(oncrpc.MaxPortmapString))
	m.address, m.owner = d.String(oncrpc.MaxPortmapString), d.String(oncrpc.MaxPortmapString)
}

// decodeV2 reads the struct mapping of version 2, which knows only ports.
func (m *mapping) decodeV2(d *xdr.Decoder) {
	m.program, m.version = d.Uint32(), d.Uint32()
	protocol, port := oncrpc.Protocol(d.Uint32()), d.Uint32()
	if protocol == oncrpc.TCP || protocol == oncrpc.UDP {
		m.netID = protocol.NetID(false)
	}
	if port == uint32(uint16(port)) {
		m.address = oncrpc.UniversalAddress(netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(port)))
	}
}

func (m mapping) same(other mapping) bool { return m.key == other.key && m.address == other.address }

// endpoint returns where a mapping of TCP or UDP points.
func (m mapping) endpoint() (transport, netip.AddrPort, bool) {
	t, known := transportOf(m.netID)
	at, err := oncrpc.ParseUniversalAddress(m.address)
	return t, at, known && err == nil
}

// mappings is the answer to DUMP in versions 3 and 4.
type mappings []mapping

const maxDumped = 1 << 14

func (list mappings) has(program uint32) bool {
	return slices.ContainsFunc(list, func(m mapping) bool { return m.program == program })
}

func (list mappings) Encode(e *xdr.Encoder) {
	for _, m := range list {
		e.Bool(true)
		m.Encode(e)
	}
	e.Bool(false)
}

func (list *mappings) Decode(d *xdr.Decoder) {
	for d.Bool() {
		var m mapping
		m.Decode(d)
		if *list = append(*list, m); len(*list) > maxDumped {
			d.Fail(errors.New("too many registrations"))
		}
	}
}

// mappingsOf lists the registrations of a program that listens at an address.
// A socket on [::] takes IPv4 too.
func mappingsOf(p oncrpc.Program, at netip.AddrPort) (list mappings) {
	for _, t := range transports {
		addr := at.Addr()
		if !t.ipv6 && addr.IsUnspecified() {
			addr = netip.IPv4Unspecified()
		}
		if t.ipv6 == addr.Is6() && (t.protocol == oncrpc.TCP || p.UDP) {
			address := oncrpc.UniversalAddress(netip.AddrPortFrom(addr, at.Port()))
			list = append(list, mapping{key{p.Number, p.Version, t.netID()}, address, superuser})
		}
	}
	return list
}

type boolean bool

func (b *boolean) Decode(d *xdr.Decoder) { *b = boolean(d.Bool()) }
