package oncrpc

import (
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// The PROXY protocol, by which a load balancer says whose connection it carries.
// The header is read to its last byte and no further, so the socket stays a plain one.
const (
	proxySignature = "\r\n\r\n\x00\r\nQUIT\n"
	maxProxyLine   = 107

	proxyLocal, proxyRelayed = 0x20, 0x21
	proxyTCP4, proxyTCP6     = 0x11, 0x21
)

var errNoProxyHeader = errors.New("it did not begin with a PROXY header; have the load balancer send one, or take it out of --proxy-from")

// hearProxy takes the connection's route from its header, if it comes from a listed proxy.
func (c *serverConn) hearProxy() error {
	from := c.route.Peer.Addr().WithZone("")
	if !slices.ContainsFunc(c.server.proxies, func(p netip.Prefix) bool { return p.Contains(from) }) {
		return nil
	}
	c.readStall.restart()
	defer c.readStall.stop()
	route, err := readProxyHeader(c.socket, c.route)
	if errors.Is(err, errNoProxyHeader) {
		c.server.warn("closed a connection from a proxy", "peer", c.route.Peer, "error", err)
	}
	if err != nil {
		return err
	}
	if !c.server.admits(route) {
		return errStopped
	}
	c.server.mu.Lock() // under which others read the route
	defer c.server.mu.Unlock()
	c.route, c.call.Route = route, route
	return nil
}

// readProxyHeader returns direct for a connection of the proxy's own.
func readProxyHeader(r io.Reader, direct Route) (Route, error) {
	head := make([]byte, len(proxySignature), maxProxyLine)
	if _, err := io.ReadFull(r, head); err != nil {
		return direct, err
	}
	if string(head) == proxySignature {
		return readProxyBlock(r, direct)
	}
	for strings.HasPrefix(string(head), "PROXY ") && len(head) < maxProxyLine {
		head = head[:len(head)+1]
		if _, err := io.ReadFull(r, head[len(head)-1:]); err != nil {
			return direct, err
		}
		if line, whole := strings.CutSuffix(string(head), "\r\n"); whole {
			return parseProxyLine(strings.Split(line, " "), direct)
		}
	}
	return direct, errNoProxyHeader
}

func parseProxyLine(words []string, direct Route) (Route, error) {
	if words[1] == "UNKNOWN" {
		return direct, nil
	}
	if len(words) != 6 || words[1] != "TCP4" && words[1] != "TCP6" {
		return direct, errNoProxyHeader
	}
	var ends [2]netip.AddrPort
	for i := range ends {
		address, err := netip.ParseAddr(words[2+i])
		port, badPort := strconv.ParseUint(words[4+i], 10, 16)
		if err != nil || badPort != nil || address.Zone() != "" || address.Is4() != (words[1] == "TCP4") {
			return direct, errNoProxyHeader
		}
		ends[i] = netip.AddrPortFrom(address.Unmap(), uint16(port))
	}
	return Route{Peer: ends[0], Local: ends[1]}, nil
}

func readProxyBlock(r io.Reader, direct Route) (Route, error) {
	var head [4]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return direct, err
	}
	command, body := head[0], make([]byte, binary.BigEndian.Uint16(head[2:]))
	if _, err := io.ReadFull(r, body); err != nil || command == proxyLocal {
		return direct, err
	}
	size := map[byte]int{proxyTCP4: 4, proxyTCP6: 16}[head[1]]
	if command != proxyRelayed || size == 0 || len(body) < 2*size+4 {
		return direct, errNoProxyHeader
	}
	end := func(i int) netip.AddrPort {
		address, _ := netip.AddrFromSlice(body[i*size:][:size])
		return netip.AddrPortFrom(address.Unmap(), binary.BigEndian.Uint16(body[2*size+2*i:]))
	}
	return Route{Peer: end(0), Local: end(1)}, nil
}
