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
	if err := checkTransports(rules, c.TLS); err != nil {
		return fmt.Errorf("--allow: %w", err)
	}
	return nil
}

// checkTransports refuses a rule that no client could meet.
func checkTransports(rules access.Rules, offered *tls.Config) error {
	for _, rule := range rules {
		switch {
		case rule.Security.Allows(access.Plain):
		case offered == nil:
			return fmt.Errorf("the rule '%s' needs TLS; give the gateway --tls-cert and --tls-key", rule)
		case !rule.Security.Allows(access.TLS) && offered.ClientCAs == nil:
			return fmt.Errorf("the rule '%s' needs client certificates; give the gateway their CA with --tls-ca", rule)
		}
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
	settings := config.TLS.Clone()
	settings.MinVersion, settings.ClientAuth = tls.VersionTLS13, tls.NoClientCert
	return tls.NewListener(g.admin, settings)
}
