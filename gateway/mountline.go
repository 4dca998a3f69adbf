package gateway

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/nlm"
)

// noteRules keeps the rules of /pool, and tells an operator who listens for other hosts if none would get in.
func (g *Gateway) noteRules(rules access.Rules) {
	g.rules = rules
	if _, only := rules.OnlyLoopback(); only && !g.addrPort().Addr().IsLoopback() {
		g.log.Warn("only loopback clients may mount /pool; admit others with --allow, or with `nfsq volume set pool --allow`")
	}
}

// MountCommand returns the shortest Linux command that mounts the pool on /mnt.
func (g *Gateway) MountCommand() string {
	at, xprtsec := g.addrPort(), xprtsecOption(g.rules)
	if loopback, only := g.rules.OnlyLoopback(); only && at.Addr().IsUnspecified() {
		at = netip.AddrPortFrom(loopback, at.Port())
	}
	host := at.Addr().String()
	if at.Addr().IsUnspecified() {
		host, _ = os.Hostname()
	} else if at.Addr().Is6() {
		host = "[" + host + "]"
	}
	words := []string{"mount"}
	var options []string
	if !g.portmap.Granted(nfs3.Program) {
		tcp := "tcp"
		if at.Addr().Is6() && !at.Addr().IsUnspecified() {
			tcp = "proto=tcp6"
		}
		words, options = append(words, "-t nfs"), []string{"vers=3", tcp, fmt.Sprintf("port=%d,mountport=%[1]d", at.Port())}
	}
	// A mount with locks on this very host may have the kernel put its own lock manager in rpcbind, over ours.
	// And lock calls never come over TLS.
	if !g.portmap.Granted(nlm.Program) || at.Addr().IsLoopback() || xprtsec != "" {
		options = append(options, "nolock")
	}
	if xprtsec != "" {
		options = append(options, xprtsec)
	}
	if len(options) > 0 {
		words = append(words, "-o", strings.Join(options, ","))
	}
	return strings.Join(append(words, host+":/"+catalog.RootName, "/mnt"), " ")
}

// xprtsecOption returns the mount option that clients need if no rule lets them in without TLS.
func xprtsecOption(rules access.Rules) string {
	allow := func(t access.Transport) bool {
		return slices.ContainsFunc(rules, func(r access.Rule) bool { return r.Security.Allows(t) })
	}
	switch {
	case len(rules) == 0 || allow(access.Plain):
		return ""
	case allow(access.TLS):
		return "xprtsec=tls"
	}
	return "xprtsec=mtls"
}
