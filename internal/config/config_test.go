package config

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"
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
		`listen = "2049"`:          "listen: it takes HOST:PORT",
		`Admin = ":99999"`:         "admin: it takes HOST:PORT",
		`partition = ["nas"]`:      "partition: bad NFS address",
		`allow = ["nas(rw)"]`:      "allow: access rule",
		`allow = ["*", "*(rw)"]`:   "keep one",
		`policy = "fastest"`:       "policy: ",
		`copies = -1`:              "copies: a pool keeps from 1",
		`cache = "9E"`:             "under 8 EiB",
		`cache = 512`:              "cache: it must be at least 1 MiB",
		`manage-gids = "yes"`:      "true or false",
		`site = "west"`:            "set once",
		`portmap = "on"`:           `portmap takes "auto" or "off"`,
		"data\u00a0= 'x'":          "U+00A0",
		`data = “x”`:               "plain spaces and quotes",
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

func TestLoadNamesTheLineWithinAList(t *testing.T) {
	for _, text := range []string{
		"allow = [\n  '192.0.2.1', # one\n  # none\n  '192.0.2.2(rx)',\n  '192.0.2.3',\n]\n",
		"partition = [\r\n'a:/x',\r\n'b:/x',\r\n'c']",
	} {
		if _, err := Load(save(t, text)); err == nil || !strings.Contains(err.Error(), "line 4: ") {
			t.Errorf("%q: got %v, want line 4", text, err)
		}
	}
}

func TestLoadTakesUTF16AndAnySpellingOfASize(t *testing.T) {
	for _, size := range []string{"10G", "10 GiB", "10gb"} {
		for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
			var saved []byte
			for _, unit := range utf16.Encode([]rune("\ufeffsite = 'Zürich'\r\ncache = '" + size + "'\r\n")) {
				saved = order.AppendUint16(saved, unit)
			}
			if got, err := Load(save(t, string(saved))); err != nil || got.Cache != 10<<30 || got.Site != "Zürich" {
				t.Errorf("%s in %s: got %+v, %v", size, order, got, err)
			}
		}
	}
}

func TestCheckReadsWhatTheFileNames(t *testing.T) {
	for line, want := range map[string]string{
		`policy = "none.star"`:          "policy: open ",
		`policy = "bad.star"`:           "bad.star:1",
		`data = "bad.star"`:             "data: it names a file",
		`tls-key = "bad.star"`:          "go together",
		`backend-tls-ca = "bad.star"`:   "backend-tls-ca: \"",
		`admin-tls = true`:              "needs a certificate",
		`allow = ["*(rw,xprtsec=tls)"]`: "needs TLS",
	} {
		path := save(t, "site = 'east'\n"+line)
		if err := os.WriteFile(filepath.Join(filepath.Dir(path), "bad.star"), []byte("def ("), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(path); err != nil { // a flag may yet put it right
			t.Errorf("%s: %v", line, err)
		}
		if _, err := Check(path); err == nil || !strings.Contains(err.Error(), "line 2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want line 2 and %q", line, err, want)
		}
	}
}

func TestErrorsRepeatNoSecret(t *testing.T) {
	for _, line := range []string{
		`token = "hunter2"`, `token = hunter2`, `admin = "http://me:hunter2@gateway:8049"`, `partition = "nfs://me:hunter2@nas/x"`,
		`partition = ["nfs://me:hunter2@nas/x"]`, `partition = ["nfs://me:hunter2/@nas/x"]`, `partition = ["me:hunter2@nas:/x"]`,
		`partition = ["nfs://nas/x?token=hunter2"]`, "tls-cert = 'a'\ntls-key = '-----BEGIN PRIVATE KEY----- hunter2'",
	} {
		if _, err := Check(save(t, line)); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", line, err)
		}
	}
}

func TestTheExampleShowsEveryKey(t *testing.T) {
	const example = "../../examples/nfsq.toml"
	if _, err := Check(example); err != nil {
		t.Error(err)
	}
	text, err := os.ReadFile(example)
	if err != nil {
		t.Fatal(err)
	}
	uncommented := regexp.MustCompile(`(?m)^#([a-z])`).ReplaceAllString(string(text), "$1")
	if _, err := Load(save(t, uncommented)); err != nil {
		t.Error(err)
	}
	for _, s := range settings {
		if lineOfValue(uncommented, s.key, 0) == 0 {
			t.Errorf("%s lacks %s", example, s.key)
		}
	}
}
