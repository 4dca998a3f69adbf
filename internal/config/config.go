// Package config holds the settings of nfsq serve and reads them from a TOML
// file. It checks keys, types and values, and ignores nothing. The defaults are left
// to those who use them. No error repeats a line, which may hold a secret by mistake.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"nfsquared/internal/safetext"
)

// Serve holds the flags of nfsq serve; a key in the file is named as its flag.
// A setting that was not given is zero.
type Serve struct {
	Data       string   `toml:"data"`
	Listen     string   `toml:"listen"`
	Admin      string   `toml:"admin"`
	Partitions []string `toml:"partition"`
	Allow      []string `toml:"allow"`
	ManageGIDs bool     `toml:"manage-gids"`
	Policy     string   `toml:"policy"`
	Cache      Size     `toml:"cache"`
	BackendUID *uint32  `toml:"backend-uid"`
	BackendGID *uint32  `toml:"backend-gid"`
	Copies     int      `toml:"copies"`
	Site       string   `toml:"site"`

	Portmap        Portmap  `toml:"portmap"`
	TLSCert        string   `toml:"tls-cert"`
	TLSKey         string   `toml:"tls-key"`
	TLSCA          string   `toml:"tls-ca"`
	AdminTLS       bool     `toml:"admin-tls"`
	BackendTLSCert string   `toml:"backend-tls-cert"`
	BackendTLSKey  string   `toml:"backend-tls-key"`
	BackendTLSCA   string   `toml:"backend-tls-ca"`
	Grace          Duration `toml:"grace"`

	Etcd             []string `toml:"etcd"`
	EtcdTLSCert      string   `toml:"etcd-tls-cert"`
	EtcdTLSKey       string   `toml:"etcd-tls-key"`
	EtcdTLSCA        string   `toml:"etcd-tls-ca"`
	EtcdUser         string   `toml:"etcd-user"`
	EtcdPasswordFile string   `toml:"etcd-password-file"`
	Peer             string   `toml:"peer"`
	PeerAdvertise    string   `toml:"peer-advertise"`
	ProxyFrom        []string `toml:"proxy-from"`
}

const aFile = `a PEM file's name in quotes, like '/etc/nfsq/file.pem'`

// settings lists the keys of Serve, and what each takes, for error messages.
var settings = []struct{ key, takes string }{
	{"data", `a directory in quotes, like '/var/lib/nfsq'`},
	{"listen", `an address in quotes, like "127.0.0.1:2049"`},
	{"admin", `an address in quotes, like "127.0.0.1:8049"`},
	{"partition", `one list of URLs, like ["nfs://a/export", "nfs://b/export"]`},
	{"allow", `one list of rules, like ["192.0.2.0/24(rw)"]`},
	{"manage-gids", "true or false"},
	{"policy", `a name in quotes, like "round-robin"`},
	{"cache", `bytes, or a size in quotes, like "512M" or "1.5 GiB"`},
	{"backend-uid", "a number from 0 to 4294967295"},
	{"backend-gid", "a number from 0 to 4294967295"},
	{"copies", "a number, like 2"},
	{"site", `a name in quotes, like "east"`},
	{"portmap", `"auto" or "off"`},
	{"tls-cert", aFile},
	{"tls-key", aFile},
	{"tls-ca", aFile},
	{"admin-tls", "true or false"},
	{"backend-tls-cert", aFile},
	{"backend-tls-key", aFile},
	{"backend-tls-ca", aFile},
	{"grace", `a second or more, with a unit and in quotes, like "45s"`},
	{"etcd", `one list of endpoints, like ["etcd1:2379", "etcd2:2379"]`},
	{"etcd-tls-cert", aFile},
	{"etcd-tls-key", aFile},
	{"etcd-tls-ca", aFile},
	{"etcd-user", `a name in quotes, like "nfsq"`},
	{"etcd-password-file", `a file's name in quotes, like '/etc/nfsq/etcd-password'`},
	{"peer", `an address in quotes, like ":7049"`},
	{"peer-advertise", `an address in quotes, like "gw1:7049"`},
	{"proxy-from", `one list of addresses or networks, like ["192.0.2.8/30"]`},
}

// Load reads a configuration file. A relative path in it is taken to be
// relative to the file. Errors name the file and the line.
func Load(path string) (Serve, error) {
	return loadChecked(path, Serve.checkValues, Serve.checkCluster)
}

// Check is Load for a file that no flag will add to. It reads the files that it names, too.
func Check(path string) (Serve, error) {
	return loadChecked(path, Serve.checkValues, Serve.checkCluster, Serve.checkFiles, Serve.checkClusterFiles)
}

func loadChecked(path string, checks ...func(Serve) *badValue) (Serve, error) {
	serve, text, err := load(path)
	serve = serve.beside(path)
	for i := 0; err == nil && i < len(checks); i++ {
		if bad := checks[i](serve); bad != nil {
			err = bad.in(text)
		}
	}
	if err != nil {
		return Serve{}, fmt.Errorf("config file %s: %w", safetext.Line(path), err)
	}
	return serve, nil
}

// beside has relative paths start at a file.
func (s Serve) beside(path string) Serve {
	paths := append(s.tlsPaths(), &s.Data, &s.EtcdTLSCert, &s.EtcdTLSKey, &s.EtcdTLSCA, &s.EtcdPasswordFile)
	if IsScript(s.Policy) {
		paths = append(paths, &s.Policy)
	}
	for _, file := range paths {
		if *file != "" && !filepath.IsAbs(*file) {
			*file = filepath.Join(filepath.Dir(path), *file)
		}
	}
	return s
}

func load(path string) (serve Serve, text string, err error) {
	saved, err := os.ReadFile(path)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err == nil {
		text, err = safetext.Decode(saved)
	}
	if err != nil {
		return serve, text, err
	}
	if serve, err = parse(text); err != nil {
		err = explain(err, text)
	}
	return serve, text, err
}

func parse(text string) (serve Serve, err error) {
	err = toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(&serve)
	return serve, err
}

// lineOf finds the line of an error that has no position, as some from
// UnmarshalText do not: it is the first by which parsing fails that way.
func lineOf(err error, lines []string) int {
	for n := 1; n < len(lines); n++ {
		if _, got := parse(strings.Join(lines[:n], "\n")); got != nil && got.Error() == err.Error() {
			return n
		}
	}
	return len(lines)
}

// isLookalike reports whether a character passes for a space or a quote, and is none to TOML.
func isLookalike(r rune) bool {
	return r > unicode.MaxASCII && unicode.In(r, unicode.Zs, unicode.Quotation_Mark, unicode.Cf)
}

// explain rewords an error of the TOML decoder, which speaks of Go types.
func explain(err error, text string) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := &unknown.Errors[0]
		line, _ := first.Position()
		keys := make([]string, len(settings))
		for i, s := range settings {
			keys[i] = s.key
		}
		return fmt.Errorf("line %d: unknown key %q; the keys are %s",
			line, strings.Join(first.Key(), "."), strings.Join(keys, ", "))
	}
	lines := strings.Split(text, "\n")
	var line int
	var keyPath toml.Key
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ = bad.Position()
		keyPath = bad.Key()
	} else {
		line = lineOf(err, lines)
	}
	source := strings.TrimSpace(lines[min(line, len(lines))-1])
	if i := strings.IndexFunc(source, isLookalike); i >= 0 && !strings.Contains(source[:i], "#") {
		r, _ := utf8.DecodeRuneInString(source[i:])
		return fmt.Errorf("line %d: it has %U, as word processors write; type plain spaces and quotes", line, r)
	}
	key, _, _ := strings.Cut(source, "=")
	if len(keyPath) > 0 {
		key = keyPath[0]
	}
	for _, s := range settings {
		if s.key == strings.TrimSpace(key) {
			return fmt.Errorf("line %d: %s takes %s, and is set once", line, s.key, s.takes)
		}
	}
	return fmt.Errorf(`line %d: %s; write TOML, like listen = "127.0.0.1:2049"`,
		line, safetext.Line(strings.TrimPrefix(err.Error(), "toml: ")))
}
