package certs_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/certs"
	"nfsquared/internal/testkit/testca"
)

func TestBadFilesAreExplained(t *testing.T) {
	ca := testca.New(t)
	good, other := ca.Issue(), ca.Issue()
	key, err := os.ReadFile(good.Key)
	if err != nil {
		t.Fatal(err)
	}
	secret := strings.Split(string(key), "\n")[1]
	for _, c := range []struct {
		files certs.Files
		want  string
	}{
		{certs.Files{Cert: good.Cert}, "--tls-cert and --tls-key go together"},
		{certs.Files{CA: good.CA}, "give --tls-cert and --tls-key too"},
		{certs.Files{Cert: good.Cert + "x", Key: good.Key}, "--tls-cert: cannot read"},
		{certs.Files{Cert: good.Cert, Key: t.TempDir()}, "--tls-key: cannot read"},
		{certs.Files{Cert: good.Key, Key: good.Cert}, "holds no certificate"},
		{certs.Files{Cert: good.Cert, Key: good.Key, CA: good.Key}, "--tls-ca: "},
		{certs.Files{Cert: good.Cert, Key: other.Key}, "is not the private key of"},
		{certs.Files{Cert: good.Cert, Key: string(key)}, "takes the name of a file"},
		{ca.IssueUntil(time.Date(2001, 2, 3, 0, 0, 0, 0, time.UTC)), "expired on 2001-02-03"},
	} {
		c.files.Flag = "--tls"
		if _, err := c.files.Server(); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), secret) {
			t.Errorf("got %v, want %q and no key", err, c.want)
		}
	}
}

func TestOneFileSavedOnWindows(t *testing.T) {
	files := testca.New(t).Issue()
	both := []byte("\ufeff")
	for _, path := range []string{files.Cert, files.Key} {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		both = append(both, bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))...)
	}
	files.Cert = filepath.Join(t.TempDir(), "both.pem")
	files.Key = files.Cert
	if err := os.WriteFile(files.Cert, both, 0o600); err != nil {
		t.Fatal(err)
	}
	if config, err := files.Server(); err != nil || len(config.Certificates) != 1 || config.ClientCAs == nil {
		t.Errorf("not loaded whole: %v", err)
	}
}
