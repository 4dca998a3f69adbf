package gateway

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"nfsquared/internal/access"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// checkTLS refuses settings that the gateway's certificates cannot meet.
func (c Config) checkTLS(rules access.Rules) error {
	if c.AdminTLS && c.TLS == nil {
		return errors.New("--admin-tls needs a certificate; give --tls-cert and --tls-key")
	}
	if err := rules.CheckTransports(c.TLS); err != nil {
		return fmt.Errorf("--allow: %w", err)
	}
	return nil
}

var transports = [...]struct {
	access.Transport
	words string
}{
	oncrpc.Plain:     {access.Plain, "without TLS"},
	oncrpc.TLS:       {access.TLS, "over TLS without a certificate"},
	oncrpc.MutualTLS: {access.MutualTLS, "over TLS with a certificate"},
}

// checkTransport holds a call to its rule's xprtsec. MOUNT is let through, as in
// Linux, whose clients never send it over TLS.
func checkTransport(rule *access.Rule, call *oncrpc.Call) error {
	came := &transports[call.Security]
	if rule.Security.Allows(came.Transport) || call.Program == nfs3.MountProgram {
		return nil
	}
	cure := *rule
	cure.Security |= 1 << came.Transport
	return fmt.Errorf("%s came %s, and its rule wants xprtsec=%s: mount with that option, or change the rule to '%s'",
		call.Peer.Addr(), came.words, rule.Security, cure)
}

// adminListener puts the admin port on TLS if that is wanted. Its callers show a token, not a certificate.
func (g *Gateway) adminListener(config Config) net.Listener {
	if !config.AdminTLS {
		return g.admin
	}
	return tls.NewListener(g.admin, config.adminTLS())
}

// adminTLS is nil for an admin port in the clear.
func (c Config) adminTLS() *tls.Config {
	if !c.AdminTLS {
		return nil
	}
	settings := c.TLS.Clone()
	settings.MinVersion, settings.ClientAuth = tls.VersionTLS13, tls.NoClientCert
	return settings
}
