package config

import (
	"errors"
	"fmt"
	"net"
	"os"
	"reflect"
	"sort"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"nfsquared/internal/access"
	"nfsquared/internal/backend"
	"nfsquared/internal/engine"
	"nfsquared/internal/layout"
	"nfsquared/internal/script"
	"nfsquared/placement"
)

// badValue is a value that has the right type and still will not do.
type badValue struct {
	key   string
	index int // in a list
	cause error
}

// checkValues looks at nothing but the settings themselves.
func (s Serve) checkValues() *badValue {
	for i, url := range s.Partitions {
		if _, err := backend.ParseURL(url); err != nil {
			return &badValue{"partition", i, err}
		}
	}
	if bad := s.checkRules(func(access.Rules) error { return nil }); bad != nil {
		return bad
	}
	var policy, copies error
	if s.Policy != "" && !IsScript(s.Policy) {
		_, policy = placement.Builtin(s.Policy)
	}
	if s.Copies < 0 || s.Copies > layout.MaxCopies {
		copies = fmt.Errorf("a pool keeps from 1 to %d", layout.MaxCopies)
	}
	return firstBad(
		badValue{"listen", 0, checkAddress(s.Listen)}, badValue{"admin", 0, checkAddress(s.Admin)},
		badValue{"policy", 0, policy}, badValue{"copies", 0, copies}, badValue{"cache", 0, engine.CheckCache(int64(s.Cache))})
}

func firstBad(values ...badValue) *badValue {
	for _, v := range values {
		if v.cause != nil {
			return &v
		}
	}
	return nil
}

// checkRules finds the first rule with which the list fails.
func (s Serve) checkRules(also func(access.Rules) error) *badValue {
	check := func(n int) error {
		rules, err := access.ParseRules(s.Allow[:n])
		if err == nil {
			err = also(rules)
		}
		return err
	}
	i := sort.Search(len(s.Allow), func(i int) bool { return check(i+1) != nil })
	if i == len(s.Allow) {
		return nil
	}
	return &badValue{"allow", i, check(i + 1)}
}

// checkAddress looks no name up, and never repeats the address, which may be a URL with a password.
func checkAddress(addr string) error {
	if addr == "" {
		return nil
	}
	host, port, err := net.SplitHostPort(addr)
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil || strings.ContainsAny(host, " /@") {
		return errors.New(`it takes HOST:PORT with a port up to 65535, like "127.0.0.1:2049", ":2049" or "[::1]:2049"`)
	}
	return nil
}

// checkFiles reads the files that the settings name, and checks the settings against each other.
func (s Serve) checkFiles() *badValue {
	_, policy := s.LoadPolicy()
	offered, serving := s.TLS().Server()
	_, dialling := s.BackendTLS().Client()
	var adminTLS, data error
	if s.AdminTLS && offered == nil {
		adminTLS = errors.New("it needs a certificate; set tls-cert and tls-key")
	}
	if info, err := os.Stat(s.Data); err == nil && !info.IsDir() {
		data = errors.New("it names a file; give a directory")
	}
	bad := firstBad(badValue{"data", 0, data}, badValue{"policy", 0, policy},
		badValue{keyOf(serving), 0, serving}, badValue{keyOf(dialling), 0, dialling}, badValue{"admin-tls", 0, adminTLS})
	if bad != nil {
		return bad
	}
	return s.checkRules(func(rules access.Rules) error { return rules.CheckTransports(offered) })
}

// keyOf returns the key of the flag with which an error of package certs begins.
func keyOf(err error) string {
	if err == nil {
		return ""
	}
	flag, _, _ := strings.Cut(err.Error(), " ")
	return strings.Trim(flag, "-:")
}

// IsScript reports whether a policy is named by its file. No built-in has a dot or a slash.
func IsScript(policy string) bool { return strings.ContainsAny(policy, "./") }

// LoadPolicy returns the policy that the settings name, or nil.
func (s Serve) LoadPolicy() (policy placement.Policy, err error) {
	switch {
	case s.Policy == "":
	case IsScript(s.Policy):
		var source []byte
		if source, err = os.ReadFile(s.Policy); err == nil {
			policy, err = script.Compile(s.Policy, source)
		}
	default:
		policy, err = placement.Builtin(s.Policy)
	}
	return policy, err
}

// in names the value's line in a file that has parsed.
func (b *badValue) in(text string) error {
	line := lineOfValue(text, b.key, b.index)
	if partner, ok := strings.CutSuffix(b.key, "-cert"); line == 0 && ok { // it is missing
		line = lineOfValue(text, partner+"-key", 0)
	}
	cause := strings.TrimPrefix(b.cause.Error(), "--"+b.key+": ")
	return fmt.Errorf("line %d: %s: %s", line, b.key, cause)
}

// lineOfValue returns 0 if the file does not have the key.
func lineOfValue(text, key string, index int) int {
	var p unstable.Parser
	for p.Reset([]byte(text)); p.NextExpression(); {
		keys := p.Expression().Key()
		if !keys.Next() || !strings.EqualFold(string(keys.Node().Data), key) {
			continue
		}
		at := keys.Node().Raw
		for items := p.Expression().Value().Children(); index >= 0 && items.Next(); index-- {
			at = items.Node().Raw
		}
		return p.Shape(at).Start.Line
	}
	return 0
}

// Setting is a key, and one of its values as the flag would take it.
type Setting struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

// Given returns the settings that are not zero, in the order of Serve. A list gives one for each value.
func (s Serve) Given() []Setting {
	given := []Setting{}
	for field, value := range reflect.ValueOf(s).Fields() {
		key := field.Tag.Get("toml")
		if list, ok := reflect.TypeAssert[[]string](value); ok {
			for _, item := range list {
				given = append(given, Setting{key, item})
			}
		} else if !value.IsZero() {
			given = append(given, Setting{key, fmt.Sprint(reflect.Indirect(value))})
		}
	}
	return given
}
