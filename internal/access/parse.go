package access

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
)

// ParseRules parses one rule from each text. No network may have two.
func ParseRules(texts []string) (Rules, error) {
	var rules Rules
	seen := map[string]string{}
	for _, text := range texts {
		r, err := ParseRule(text)
		if err != nil {
			return nil, err
		}
		if other, ok := seen[r.Client()]; ok {
			return nil, fmt.Errorf("access rules %q and %q are both for %s: keep one", other, text, r.Client())
		}
		seen[r.Client()], rules = text, append(rules, r)
	}
	return rules, nil
}

// ParseRule parses a rule such as 192.0.2.0/24(rw,no_root_squash).
func ParseRule(text string) (Rule, error) {
	r := newRule()
	if err := r.parse(strings.TrimSpace(text)); err != nil {
		return Rule{}, fmt.Errorf("access rule %q: %w", text, err)
	}
	return r, nil
}

func (r *Rule) parse(text string) error {
	client, rest, opened := strings.Cut(text, "(")
	options, after, closed := strings.Cut(rest, ")")
	switch {
	case client == "":
		return errors.New("it names no client; write it like 192.0.2.0/24(rw), or *(rw) for everyone")
	case strings.HasPrefix(client, "/"):
		return errors.New("it starts with a path; give only the client and its options, like 192.0.2.0/24(rw)")
	case opened && !closed:
		return errors.New("the closing parenthesis is missing")
	case after != "" || len(strings.Fields(client)) > 1:
		return errors.New("give one client and its options, like 192.0.2.0/24(rw), and a rule of its own to each other client")
	case client != strings.TrimSpace(client):
		// In exports(5) this gives the options to the whole world.
		return errors.New("remove the space before the parenthesis")
	}
	if r.everyone = client == "*"; !r.everyone {
		var err error
		if r.network, err = parseNetwork(client); err != nil {
			return err
		}
	}
	return r.setOptions(options)
}

func parseNetwork(client string) (netip.Prefix, error) {
	host, mask, masked := strings.Cut(client, "/")
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	addr, err := netip.ParseAddr(host)
	switch {
	case err != nil && !strings.Contains(host, ":") && strings.ContainsFunc(host, unicode.IsLetter):
		return netip.Prefix{}, errors.New("host names and netgroups are not looked up; give an address or a network, like 192.0.2.7 or 192.0.2.0/24")
	case err != nil:
		return netip.Prefix{}, fmt.Errorf("%q is not an address; write it like 192.0.2.7, 192.0.2.0/24, 2001:db8::/32 or *", host)
	case addr.Zone() != "":
		return netip.Prefix{}, fmt.Errorf("a rule holds on every interface; write %s without its zone", addr.WithZone(""))
	}
	bits := addr.BitLen()
	if masked {
		if bits, err = parseMask(mask, addr); err != nil {
			return netip.Prefix{}, err
		}
	}
	if mappedBits := 96; addr.Is4In6() && bits >= mappedBits { // Admit unmaps peers too
		addr, bits = addr.Unmap(), bits-mappedBits
	}
	return addr.Prefix(bits)
}

func parseMask(text string, of netip.Addr) (int, error) {
	if bits, err := strconv.ParseUint(text, 10, 8); err == nil && int(bits) <= of.BitLen() {
		return int(bits), nil
	}
	if mask, err := netip.ParseAddr(text); err == nil && mask.Is4() && of.Is4() {
		if ones, size := net.IPMask(mask.AsSlice()).Size(); size != 0 {
			return ones, nil
		}
	}
	return 0, fmt.Errorf("%q is neither a prefix length from 0 to %d nor an IPv4 netmask like 255.255.255.0", text, of.BitLen())
}
