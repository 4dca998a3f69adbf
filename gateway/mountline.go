package gateway

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/nlm"
)

// MountCommand returns the shortest Linux command that mounts the pool on /mnt.
func (g *Gateway) MountCommand() string {
	at := g.addrPort()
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
	if !g.portmap.Granted(nlm.Program) || at.Addr().IsLoopback() || g.xprtsec != "" {
		options = append(options, "nolock")
	}
	if g.xprtsec != "" {
		options = append(options, g.xprtsec)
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
	case allow(access.Plain):
		return ""
	case allow(access.TLS):
		return "xprtsec=tls"
	}
	return "xprtsec=mtls"
}
