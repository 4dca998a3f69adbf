package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"nfsquared/internal/listen"
	"nfsquared/internal/safetext"
)

// HostsOf checks etcd's endpoints, and returns their hosts.
func HostsOf(endpoints []string, withTLS bool) (hosts []string, _ error) {
	for _, endpoint := range endpoints {
		rest, plain := strings.CutPrefix(endpoint, "http://")
		host, port, err := net.SplitHostPort(strings.TrimSuffix(strings.TrimPrefix(rest, "https://"), "/"))
		if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil || host == "" || strings.ContainsAny(host, " /@") {
			return nil, errors.New("it takes HOST:PORT or URLs without passwords, with commas between, like etcd1:2379,etcd2:2379")
		}
		if plain && withTLS {
			return nil, fmt.Errorf("%s would go without the TLS that is asked for; write https://", safetext.Line(endpoint))
		}
		hosts = append(hosts, host)
	}
	return hosts, nil
}

// Listen opens the port for the other gateways, and returns the address that they are to call.
// Where no host is given it takes this machine's address on the way to the neighbours, and where no port, a free one.
func Listen(ctx context.Context, at, advertise string, neighbours []string) (net.Listener, string, error) {
	if at == "" && advertise != "" {
		return nil, "", errors.New("--peer-advertise needs --peer, which says where those calls arrive")
	}
	if host, port, err := net.SplitHostPort(advertise); advertise != "" && (err != nil || host == "" || port == "0" || port == "") {
		return nil, "", errors.New("--peer-advertise takes the HOST:PORT that the other gateways call, such as gw1:7049")
	}
	own := addressTowards(ctx, neighbours)
	l, err := listen.TCP(ctx, cmp.Or(at, netip.AddrPortFrom(own, 0).String()), "--peer")
	if err != nil {
		return nil, "", err
	}
	bound := l.Addr().(*net.TCPAddr).AddrPort()
	if !bound.Addr().IsUnspecified() {
		own = bound.Addr().Unmap()
	}
	return l, cmp.Or(advertise, netip.AddrPortFrom(own, bound.Port()).String()), nil
}

// addressTowards sends nothing. It returns loopback only if that leads to all the hosts.
func addressTowards(ctx context.Context, hosts []string) netip.Addr {
	for _, host := range hosts {
		ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
		own, err := listen.SourceFor(ctx, host)
		if cancel(); err == nil && !own.IsLoopback() {
			return own
		}
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}

// ownAddresses returns those that the machine has now: a floating one comes and goes.
func ownAddresses() (all []netip.Addr) {
	found, _ := net.InterfaceAddrs() // without them, callbacks leave from the leader
	for _, a := range found {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && !prefix.Addr().IsLoopback() {
			all = append(all, prefix.Addr())
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return all
}
