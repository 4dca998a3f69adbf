package access

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

// admitted checks which rule, by its Client, takes each peer. "" stands for a refusal.
func admitted(t *testing.T, rules Rules, want map[string]string) {
	t.Helper()
	for peer, client := range want {
		var got string
		rule, err := rules.Admit(netip.MustParseAddrPort(peer))
		if err == nil {
			got = rule.Client()
		}
		if got != client || (rule == nil) == (err == nil) {
			t.Errorf("Admit(%s) = %v, %v; want the rule for %q", peer, rule, err, client)
		}
	}
}

func TestMostSpecificRuleWinsInAnyOrder(t *testing.T) {
	rules := mustParse(t, "*(insecure)", "0.0.0.0/0", "192.0.2.0/24(insecure)", "192.0.2.7", "fe80::/10")
	for range 2 {
		admitted(t, rules, map[string]string{
			"192.0.2.7:1023":         "192.0.2.7",
			"192.0.2.7:1024":         "", // though wider rules take any port
			"192.0.2.8:1024":         "192.0.2.0/24",
			"[::ffff:192.0.2.7]:700": "192.0.2.7",
			"198.51.100.1:700":       "0.0.0.0/0",
			"[fe80::1%eth0]:700":     "fe80::/10",
			"[2001:db8::1]:40000":    "*",
		})
		slices.Reverse(rules)
	}
}

func TestDefaultAdmitsOnlyLoopback(t *testing.T) {
	admitted(t, Default(), map[string]string{
		"127.0.0.1:40000": "127.0.0.0/8", "[::ffff:127.0.0.2]:1": "127.0.0.0/8", "[::1]:40000": "::1",
		"192.0.2.1:700": "", "[::2]:700": "", "0.0.0.0:700": "",
	})
	for _, r := range Default() {
		if want := r.Client() + "(rw,no_root_squash,insecure)"; r.String() != want {
			t.Errorf("got %s, want %s", r, want)
		}
	}
}

func TestRefusalSuggestsARuleThatAdmits(t *testing.T) {
	rules := mustParse(t, "192.0.2.0/24(all_squash,site=oslo)")
	for text, want := range map[string]string{
		"198.51.100.1:700":           "198.51.100.1(rw)",
		"[::ffff:198.51.100.1]:5000": "198.51.100.1(rw,insecure)",
		"[fe80::1%eth0]:700":         "fe80::1(rw)",
		"192.0.2.9:5000":             "192.0.2.0/24(ro,all_squash,insecure,site=oslo)",
	} {
		peer := netip.MustParseAddrPort(text)
		if _, err := rules.Admit(peer); err == nil || !strings.HasSuffix(err.Error(), "'"+want+"'") {
			t.Errorf("Admit(%s) = %v; want it to suggest %s", peer, err, want)
		}
		if _, err := mustParse(t, want).Admit(peer); err != nil {
			t.Errorf("the suggestion does not help: %v", err)
		}
	}
}

func TestSecurity(t *testing.T) {
	for text, want := range map[string][3]bool{
		"*":                   {true, true, true},
		"*(xprtsec=none)":     {true, false, false},
		"*(xprtsec=tls)":      {false, true, false},
		"*(xprtsec=mtls)":     {false, false, true},
		"*(xprtsec=tls:mtls)": {false, true, true},
	} {
		s := mustParse(t, text)[0].Security
		if got := [3]bool{s.Allows(Plain), s.Allows(TLS), s.Allows(MutualTLS)}; got != want {
			t.Errorf("%s allows plain, TLS, mutual TLS: %v, want %v", text, got, want)
		}
	}
}

func TestAnOrdinaryRequestAllocatesNothing(t *testing.T) {
	rules, peer := mustParse(t, "*", "192.0.2.0/24(rw)"), netip.MustParseAddrPort("[::ffff:192.0.2.7]:700")
	user, room := Identity{1000, 1000, []uint32{0, 4, 27}}, []uint32(nil) // group 0 is squashed
	n := testing.AllocsPerRun(100, func() {
		if rule, err := rules.Admit(peer); err != nil || !rule.Map(user, &room).InGroup(27) {
			t.Fatalf("the user is not admitted as itself: %v", err)
		}
	})
	if n != 0 {
		t.Errorf("%v allocations", n)
	}
}
