package access

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"slices"
)

// Writable returns the rule with rw in place of ro.
func (r Rule) Writable() Rule {
	r.ReadOnly = false
	return r
}

// Admitting returns the rules with the least change that lets a peer in without TLS, to write if
// that is set, and the rule that then does. If no change is needed, it returns no rules.
func (rs Rules) Admitting(peer netip.AddrPort, write bool) (Rules, Rule) {
	addr, high := peer.Addr().Unmap().WithZone(""), peer.Port() >= firstUnprivilegedPort
	cure := newRule()
	now, _ := rs.Admit(netip.AddrPortFrom(addr, 1))
	if now != nil {
		if cure = *now; (cure.insecure || !high) && (!write || !cure.ReadOnly) && cure.Security.Allows(Plain) {
			return nil, cure
		}
	}
	cure.everyone, cure.network = false, netip.PrefixFrom(addr, addr.BitLen())
	cure.insecure, cure.ReadOnly, cure.Security = cure.insecure || high, cure.ReadOnly && !write, cure.Security|1<<Plain
	others := slices.DeleteFunc(slices.Clone(rs), func(r Rule) bool { return r.Client() == cure.Client() })
	return append(others, cure), cure
}

// OnlyLoopback reports whether there are rules and none is for another host. It returns the address to mount then.
func (rs Rules) OnlyLoopback() (mount netip.Addr, only bool) {
	mount = netip.IPv6Loopback()
	for _, r := range rs {
		// A network is masked, so a wider one than loopback's has another first address.
		if r.everyone || !r.network.Addr().IsLoopback() {
			return netip.Addr{}, false
		}
		if r.network.Addr().Is4() {
			mount = netip.AddrFrom4([4]byte{127, 0, 0, 1})
		}
	}
	return mount, len(rs) > 0
}

// CheckTransports refuses a rule that no client of a server could meet. Offered is nil if it has no TLS.
func (rs Rules) CheckTransports(offered *tls.Config) error {
	for _, rule := range rs {
		switch {
		case rule.Security.Allows(Plain):
		case offered == nil:
			return fmt.Errorf("the rule '%s' needs TLS; give the gateway --tls-cert and --tls-key", rule)
		case !rule.Security.Allows(TLS) && offered.ClientCAs == nil:
			return fmt.Errorf("the rule '%s' needs client certificates; give the gateway their CA with --tls-ca", rule)
		}
	}
	return nil
}
