package access

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"nfsquared/internal/safetext"
)

// accepted gives each rule's canonical form.
var accepted = map[string]string{
	"*":                             "*(ro)",
	" 192.0.2.7() ":                 "192.0.2.7(ro)",
	"192.0.2.7/32(rw, insecure,)":   "192.0.2.7(rw,insecure)",
	"192.0.2.77/24(rw,rw)":          "192.0.2.0/24(rw)",
	"192.0.2.0/255.255.255.128(rw)": "192.0.2.0/25(rw)",
	"0.0.0.0/0.0.0.0":               "0.0.0.0/0(ro)",
	"2001:DB8::1/32(rw)":            "2001:db8::/32(rw)",
	"[::1](rw)":                     "::1(rw)",
	"::ffff:192.0.2.0/120":          "192.0.2.0/24(ro)",

	"*(root_squash,secure,no_all_squash,anonuid=65534,xprtsec=mtls:none:tls)": "*(ro)",
	"*(rw,sync,no_subtree_check,crossmnt,fsid=0,sec=sys)":                     "*(rw)",
	"*(anongid=-2,anonuid=0,all_squash,no_root_squash)":                       "*(ro,no_root_squash,all_squash,anonuid=0,anongid=4294967294)",
	"*(site=zürich,xprtsec=mtls:tls)":                                         "*(ro,xprtsec=tls:mtls,site=zürich)",
	"*(gidmap=5:6:1,uidmap=0:100:10,uidmap=10:110)":                           "*(ro,uidmap=0:100:10,uidmap=10:110,gidmap=5:6)",
	"*(uidmap=0:0:4294967295)":                                                "*(ro,uidmap=0:0:4294967295)",
}

// refused gives a part of each rule's error.
var refused = map[string]string{
	"":                               "names no client",
	"(rw)":                           "names no client",
	"/pool *(rw)":                    "starts with a path",
	"192.0.2.0/24 (rw)":              "remove the space",
	"192.0.2.1(rw) 192.0.2.2(ro)":    "one client",
	"192.0.2.1 192.0.2.2":            "one client",
	"*(rw":                           "closing parenthesis",
	"files.example.com(rw)":          "host names",
	"*.example.com":                  "host names",
	"@staff":                         "netgroups",
	"192.0.2.*":                      "not an address",
	"192.0.2.256":                    "not an address",
	"2001:db8::g":                    "not an address",
	"fe80::1%eth0":                   "without its zone",
	"192.0.2.0/33":                   "from 0 to 32",
	"192.0.2.0/":                     "from 0 to 32",
	"192.0.2.0/255.0.255.0":          "netmask",
	"2001:db8::/255.255.0.0":         "from 0 to 128",
	"*(wr)":                          `option "wr": it is not one of ro, rw`,
	"*(rw=1)":                        "not one of",
	"*(anonuid)":                     "anonuid=ID",
	"*(ro,rw)":                       "disagree",
	"*(no_root_squash,root_squash)":  "disagree",
	"*(anonuid=1,anonuid=2)":         "disagree",
	"*(anonuid=nobody)":              "takes a number",
	"*(anonuid=-1)":                  "takes a number",
	"*(anongid=4294967296)":          "takes a number",
	"*(sec=krb5p)":                   "only sec=sys",
	"*(xprtsec=)":                    "none, tls or mtls",
	"*(xprtsec=tls:ssl)":             `"ssl"`,
	"*(site=)":                       "site=paris",
	"*(site=\x1b[2J)":                "printable",
	"*(uidmap=1)":                    "CLIENT:POOL",
	"*(uidmap=1:-2)":                 "CLIENT:POOL",
	"*(uidmap=1:2:0)":                "1 or more",
	"*(uidmap=1:4294967290:6)":       "highest id",
	"*(uidmap=0:50:10,uidmap=9:70)":  "overlaps 0:50:10",
	"*(gidmap=0:50:10,gidmap=20:59)": "overlaps 0:50:10",
}

func mustParse(t *testing.T, texts ...string) Rules {
	t.Helper()
	rules, err := ParseRules(texts)
	if err != nil {
		t.Fatal(err)
	}
	return rules
}

func TestParseRuleAccepts(t *testing.T) {
	for text, want := range accepted {
		if r, err := ParseRule(text); err != nil || r.String() != want {
			t.Errorf("ParseRule(%q) = %s, %v; want %s", text, r, err, want)
		}
	}
}

func TestParseRuleRefuses(t *testing.T) {
	for text, want := range refused {
		r, err := ParseRule(text)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseRule(%q) = %v; want an error with %q", text, err, want)
		}
		if _, err := (Rules{r}).Admit(netip.MustParseAddrPort("192.0.2.1:700")); err == nil {
			t.Errorf("the rule returned for %q admits a client", text)
		}
	}
}

func TestParseRulesRefuses(t *testing.T) {
	for want, texts := range map[string][]string{
		"both for 192.0.2.0/24": {"192.0.2.0/24(rw)", "*", "192.0.2.9/255.255.255.0(ro)"},
		`access rule "nas"`:     {"*", "nas"},
	} {
		if rules, err := ParseRules(texts); rules != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseRules(%q) = %v, %v; want an error with %q", texts, rules, err, want)
		}
	}
}

func FuzzParseRule(f *testing.F) {
	for _, table := range []map[string]string{accepted, refused} {
		for text := range table {
			f.Add(text)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		r, err := ParseRule(text)
		if err != nil {
			if safetext.Line(err.Error()) != err.Error() {
				t.Fatalf("the error is not fit to print: %q", err)
			}
			return
		}
		if again, err := ParseRule(r.String()); err != nil || !reflect.DeepEqual(r, again) {
			t.Fatalf("%q prints as %s, which parses as %s, %v", text, r, again, err)
		}
		if _, err := (Rules{r}).Admit(netip.AddrPortFrom(r.network.Addr(), 700)); err != nil {
			t.Fatalf("%s refuses its own first address: %v", r, err)
		}
		for _, m := range r.uids.maps {
			for _, uid := range []uint32{m.client, m.client + m.count - 1} {
				if back := r.UnmapUID(r.MapUID(uid)); back != uid {
					t.Fatalf("%s shows the files of %d as owned by %d", r, uid, back)
				}
			}
		}
	})
}
