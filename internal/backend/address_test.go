package backend_test

import (
	"testing"

	"nfsquared/internal/backend"
)

var canonical = map[string]string{
	"nfs://Host/a/b/":                       "nfs://host/a/b",
	"nfs://h":                               "nfs://h/",
	"h:/a//b/../c d":                        "nfs://h/a/c%20d",
	"h:/what?#":                             "nfs://h/what%3F%23",
	"[::1]:/x":                              "nfs://[::1]/x",
	"[fe80::1%eth0]:/x":                     "nfs://[fe80::1%25eth0]/x",
	"nfs://[0::1]:20/x?mountport=21":        "nfs://[::1]/x?nfsport=20&mountport=21",
	"nfs://h/x?gid=0&uid=5&nfsport=1":       "nfs://h/x?nfsport=1&uid=5&gid=0",
	"nfs://h/?version=3&dircache=0&sec=sys": "nfs://h/",
	"nfs://h/?auto-traverse-mounts=0":       "nfs://h/",
}

func TestParseURL(t *testing.T) {
	for in, want := range canonical {
		if got := address(t, in).String(); got != want {
			t.Errorf("%s became %s, want %s", in, got, want)
		}
	}
	for in, want := range map[string]string{
		"":                       "write nfs://host/path",
		"/srv/disk":              "write nfs://host/path",
		"http://h/x":             "write nfs://host/path",
		"nfs://me@h/x":           "write nfs://host/path",
		"nfs://h/\n":             "write nfs://host/path",
		"nfs:///x":               "host is missing",
		"[::%#]:/x":              "host is missing or malformed",
		"a b:/x":                 "host is missing or malformed",
		"nfs://h/a#b":            "%23",
		"nfs://h/%00":            "no NUL",
		"nfs://h/?nfsport=70000": "nfsport must be",
		"nfs://h:1/?nfsport=2":   "several values",
		"nfs://h/?uid=-1":        "uid must be",
		"nfs://h/?xprtsec=":      "xprtsec must be",
		"nfs://h/?version=4":     "version 3",
		"nfs://h/?port=1":        `unknown option "port"`,
	} {
		_, err := backend.ParseURL(in)
		wantLine(t, err, want)
	}
}

func FuzzParseURL(f *testing.F) {
	for in := range canonical {
		f.Add(in)
	}
	f.Fuzz(func(t *testing.T, in string) {
		a, err := backend.ParseURL(in)
		if err == nil && address(t, a.String()) != a {
			t.Errorf("%q does not survive being written as %q", in, a)
		}
	})
}
