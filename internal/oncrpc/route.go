package oncrpc

import (
	"net"
	"net/netip"
)

// Route is how a call came. Its addresses are never IPv4-mapped IPv6 addresses.
type Route struct {
	Peer     netip.AddrPort
	Local    netip.AddrPort // the address that was called
	UDP      bool
	Security Security
}

// Security is how a call's connection is protected (RFC 9289).
type Security uint8

// The kinds of protection.
const (
	Plain     Security = iota
	TLS                // the client showed no certificate
	MutualTLS          // the client's certificate was verified
	Inner              // the call was made by Server.Ask, and came on no connection
)

// addrPortOf returns the zero value for an address that is neither TCP nor UDP.
func addrPortOf(address net.Addr) netip.AddrPort {
	if ip, ok := address.(interface{ AddrPort() netip.AddrPort }); ok {
		return unmapped(ip.AddrPort())
	}
	return netip.AddrPort{}
}

func unmapped(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }
