package config

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "nfsq.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestLoad(t *testing.T) {
	const text = `data = "données"
listen = ":2049"
admin = ":8049"
partition = ["a:/x",
  "b:/y"]
allow = ["192.0.2.0/24(rw)"]
policy = "round-robin"
cache = "1.5G"
backend-uid = 0
backend-gid = 4294967295
site = "east"
`
	for _, saved := range []string{text, "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")} {
		path := save(t, saved)
		want := Serve{
			Data: filepath.Join(filepath.Dir(path), "données"), Listen: ":2049", Admin: ":8049",
			Partitions: []string{"a:/x", "b:/y"}, Allow: []string{"192.0.2.0/24(rw)"}, Policy: "round-robin",
			Cache: 3 << 29, BackendUID: new(uint32(0)), BackendGID: new(uint32(1<<32 - 1)), Site: "east",
		}
		if got, err := Load(path); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func TestLoadFindsScriptBesideFile(t *testing.T) {
	path := save(t, `policy = "video.star"`)
	if got, err := Load(path); err != nil || got.Policy != filepath.Join(filepath.Dir(path), "video.star") {
		t.Errorf("got %+v, %v; want the script beside %s", got, err, path)
	}
}

func TestLoadFindsCertificatesBesideFile(t *testing.T) {
	path := save(t, "tls-cert = 'a.pem'\nbackend-tls-ca = '/etc/ca.pem'")
	if got, err := Load(path); err != nil || got.TLS().Cert != filepath.Join(filepath.Dir(path), "a.pem") || got.BackendTLS().CA != "/etc/ca.pem" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestLoadLeavesTheRestZero(t *testing.T) {
	for text, want := range map[string]Serve{
		"":                  {},
		"cache = 1_048_576": {Cache: 1 << 20},
		"data = '/srv/q'":   {Data: "/srv/q"},
	} {
		if got, err := Load(save(t, text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v; want %+v", text, got, err, want)
		}
	}
}

func TestLoadNamesFileAndLine(t *testing.T) {
	for line, want := range map[string]string{
		`partitions = []`:          `unknown key "partitions"; the keys are data,`,
		`[serve]`:                  `unknown key "serve"`,
		`[[partition]]`:            "partition takes one list",
		`partition = "a:/x"`:       "partition takes one list",
		`allow = [1]`:              "allow takes one list",
		`cache = "lots"`:           "cache takes bytes",
		`cache = 10G`:              "cache takes bytes",
		`cache = -1`:               "cache takes bytes",
		`cache = 1.5`:              "cache takes bytes",
		`cache = true`:             "cache takes bytes",
		`backend-uid = -1`:         "backend-uid takes a number",
		`backend-gid = 4294967296`: "backend-gid takes a number",
		`listen = 2049`:            "listen takes an address",
		`site = "west"`:            "set once",
		`portmap = "on"`:           `portmap takes "auto" or "off"`,
		`policy: random`:           "write TOML",
		"policy = 'caf\xe9'":       "save the file as UTF-8",
	} {
		path := save(t, "site = 'east'\n\n"+line+"\n")
		_, err := Load(path)
		if err == nil || !strings.Contains(err.Error(), path+": line 3: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want line 3 and %q", line, err, want)
		}
	}
	if _, err := Load(filepath.Join(t.TempDir(), "none")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: got %v", err)
	}
}

func TestEveryKeyIsExplained(t *testing.T) {
	serve := reflect.TypeFor[Serve]()
	for i := range serve.NumField() {
		if key := serve.Field(i).Tag.Get("toml"); i >= len(settings) || settings[i].key != key {
			t.Errorf("settings[%d] should be %s", i, key)
		}
	}
}
