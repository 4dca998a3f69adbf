package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"nfsquared/internal/access"
	"nfsquared/internal/admin"
	"nfsquared/internal/listen"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/transfer"
)

// This file has how ls, cat, get and put get past an export's rules, as any client must.

// Any port of the kind stands for all.
const reservedPort, ordinaryPort = 1023, 1024

// approach is one way to reach an export.
type approach struct {
	export string
	rules  access.Rules
	to     string     // the gateway's NFS port
	from   netip.Addr // as far as this host can tell
}

// approachTo prefers an address that the rules admit: a gateway that listens on all of this host's can be reached from each.
func (s *session) approachTo(export string, write bool) (a approach, err error) {
	status, err := admin.GetStatus.Call(s.ctx, s.gateway, admin.None{})
	if err != nil {
		return a, err
	}
	inForce, err := admin.GetRules.Call(s.ctx, s.gateway, admin.RulesArgs{Name: export})
	if err != nil {
		return a, err
	}
	if a.rules, err = access.ParseRules(inForce.Allow); err != nil {
		return a, err
	}
	ports := []uint16{ordinaryPort}
	if os.Geteuid() == 0 {
		ports = append(ports, reservedPort)
	}
	a.export = export
	addresses := nfsAddresses(status.NFS, s.gateway.Host())
	for _, write := range []bool{write, false} {
		for _, port := range ports {
			for _, a.to = range addresses {
				a.from = s.sourceFor(a.to)
				if needed, _ := a.rules.Admitting(netip.AddrPortFrom(a.from, port), write); needed == nil && a.from.IsValid() {
					return a, nil
				}
			}
		}
	}
	a.to, a.from = addresses[0], s.sourceFor(addresses[0])
	return a, nil
}

// nfsAddresses returns where a gateway may be reached, the usual address first.
func nfsAddresses(listen, host string) []string {
	at, err := netip.ParseAddrPort(listen)
	if err != nil || !at.Addr().IsUnspecified() {
		return []string{listen}
	}
	port := fmt.Sprint(at.Port())
	if host != "localhost" {
		return []string{net.JoinHostPort(host, port)}
	}
	addresses := []string{net.JoinHostPort("127.0.0.1", port)}
	own, _ := net.InterfaceAddrs() // loopback is left without them
	for _, addr := range own {
		if p, err := netip.ParsePrefix(addr.String()); err == nil && !p.Addr().IsLinkLocalUnicast() && (p.Addr().Is4() || at.Addr().Is6()) {
			addresses = append(addresses, net.JoinHostPort(p.Addr().String(), port))
		}
	}
	return addresses
}

// sourceFor returns the zero Addr if there is no route.
func (s *session) sourceFor(to string) netip.Addr {
	host, _, _ := net.SplitHostPort(to)
	from, _ := listen.SourceFor(s.ctx, host)
	return from
}

// run does its work as a client. Reserved ports are few, so it takes one only where the rules may want it.
func (a approach) run(write bool, do func(*transfer.Session) error) error {
	dial, port := transfer.Dial, uint16(ordinaryPort)
	if _, err := a.rules.Admit(netip.AddrPortFrom(a.from, port)); err != nil {
		if dial = transfer.DialReserved; os.Geteuid() == 0 {
			port = reservedPort
		}
	}
	nfs, err := dial(a.to, a.export)
	refused := errors.Is(err, os.ErrPermission)
	if err == nil {
		err = do(nfs)
		nfs.Close()
	}
	if refused || errors.Is(err, nfs3.ErrROFS) {
		return fmt.Errorf("%w; %s", err, a.advice(port, write))
	}
	return err
}

func (a approach) advice(port uint16, write bool) string {
	needed, rule := a.rules.Admitting(netip.AddrPortFrom(a.from, port), write)
	if needed == nil || !a.from.IsValid() {
		return "the gateway's log names the rule that would admit this host"
	}
	return fmt.Sprintf("this command needs the rule '%s': nfsq volume set %s --allow '%s'",
		rule, a.export[1:], strings.Join(needed.Strings(), "' --allow '"))
}
