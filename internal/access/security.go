package access

import (
	"fmt"
	"slices"
	"strings"
)

// Transport is how a connection is protected (RFC 9289).
type Transport uint8

// The transports, in the order of transportNames.
const (
	Plain     Transport = iota
	TLS                 // the client showed no certificate
	MutualTLS           // the client's certificate was verified
)

var transportNames = []string{"none", "tls", "mtls"}

// Security is the set of transports in a rule's xprtsec option. The default is all.
type Security uint8

const anySecurity Security = 1<<Plain | 1<<TLS | 1<<MutualTLS

// Allows reports whether t is in the set. As in Linux, tls does not imply mtls.
func (s Security) Allows(t Transport) bool { return s&(1<<t) != 0 }

// String returns the set as xprtsec takes it, such as "tls:mtls".
func (s Security) String() string {
	var names []string
	for t, name := range transportNames {
		if s.Allows(Transport(t)) {
			names = append(names, name)
		}
	}
	return strings.Join(names, ":")
}

func parseSecurity(text string) (Security, error) {
	var s Security
	for name := range strings.SplitSeq(text, ":") {
		t := slices.Index(transportNames, name)
		if t < 0 {
			return 0, fmt.Errorf("%q is not none, tls or mtls; join several with colons, as in xprtsec=tls:mtls", name)
		}
		s |= 1 << t
	}
	return s, nil
}
