// Package access decides which clients may use an export, and as whom.
//
// Rules are written as in exports(5) and have its defaults: ro, root_squash and
// secure. A parsed rule never changes, so requests share it without a lock.
package access

import (
	"fmt"
	"net/netip"
	"strings"
)

// Rule is what one network of clients may do. The zero Rule admits no one.
type Rule struct {
	ReadOnly bool
	Site     string   // where the clients are, for placement
	Security Security // the connections they may use; Admit does not check this

	everyone   bool
	network    netip.Prefix // masked; unused with everyone
	insecure   bool         // any source port will do
	trustRoot  bool
	squashAll  bool
	uids, gids idSpace
}

// Client returns whom the rule is for: *, an address or a network.
func (r Rule) Client() string {
	switch {
	case r.everyone:
		return "*"
	case r.network.IsSingleIP():
		return r.network.Addr().String()
	}
	return r.network.String()
}

// String returns the rule as ParseRule takes it. Of the defaults, only ro is spelled out.
func (r Rule) String() string {
	options := []string{"rw"}
	if r.ReadOnly {
		options[0] = "ro"
	}
	addIf := func(set bool, option string) {
		if set {
			options = append(options, option)
		}
	}
	addIf(r.trustRoot, "no_root_squash")
	addIf(r.squashAll, "all_squash")
	addIf(r.insecure, "insecure")
	options = append(options, r.uids.options("uid")...)
	options = append(options, r.gids.options("gid")...)
	addIf(r.Security != anySecurity, "xprtsec="+r.Security.String())
	addIf(r.Site != "", "site="+r.Site)
	return r.Client() + "(" + strings.Join(options, ",") + ")"
}

// Rules are those of one export. Their order does not matter.
type Rules []Rule

// Strings returns the rules as ParseRules takes them.
func (rs Rules) Strings() (texts []string) {
	for _, r := range rs {
		texts = append(texts, r.String())
	}
	return texts
}

// Default returns the rules of an export that was given none: loopback only,
// unsquashed and from any port.
func Default() Rules {
	var rules Rules
	for _, network := range []string{"127.0.0.0/8", "::1/128"} {
		r := newRule()
		r.network, r.ReadOnly, r.trustRoot, r.insecure = netip.MustParsePrefix(network), false, true, true
		rules = append(rules, r)
	}
	return rules
}

// newRule returns the defaults of exports(5), for no one yet.
func newRule() Rule {
	return Rule{ReadOnly: true, Security: anySecurity, uids: idSpace{anonymous: nobody}, gids: idSpace{anonymous: nobody}}
}

// Only root can bind a port below this one.
const firstUnprivilegedPort = 1024

// Admit returns the rule with the most specific network that holds the peer. If
// that rule refuses the peer's port, no wider one is tried. The error names a
// rule that would admit the peer.
func (rs Rules) Admit(peer netip.AddrPort) (*Rule, error) {
	addr := peer.Addr().Unmap().WithZone("")
	var best *Rule
	for i := range rs {
		// The zero Prefix of * has -1 bits, so it loses even to 0.0.0.0/0.
		r := &rs[i]
		if (r.everyone || r.network.Contains(addr)) && (best == nil || r.network.Bits() > best.network.Bits()) {
			best = r
		}
	}
	if best == nil || !best.insecure && peer.Port() >= firstUnprivilegedPort {
		return nil, &refusal{addr, peer.Port(), best}
	}
	return best, nil
}

// refusal builds its text only when asked, since most are never logged.
type refusal struct {
	addr netip.Addr
	port uint16
	rule *Rule // that refused the port, or nil
}

func (e *refusal) Error() string {
	if e.rule != nil {
		cure := *e.rule
		cure.insecure = true
		return fmt.Sprintf("%s came from port %d, and its rule wants one below %d: mount with -o resvport, or change the rule to '%s'",
			e.addr, e.port, firstUnprivilegedPort, cure)
	}
	cure := newRule()
	cure.network, cure.everyone = netip.PrefixFrom(e.addr, e.addr.BitLen()), !e.addr.IsValid()
	cure.ReadOnly, cure.insecure = false, e.port >= firstUnprivilegedPort
	return fmt.Sprintf("no rule admits %s: to let it in, add the rule '%s'", e.addr, cure)
}
