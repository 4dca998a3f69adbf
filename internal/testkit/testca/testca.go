// Package testca is a certificate authority for tests.
package testca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"nfsquared/internal/certs"
)

// CA signs certificates, and keeps their files until the test ends.
type CA struct {
	File string // its own certificate
	t    testing.TB
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// New returns an authority that nobody else trusts.
func New(t testing.TB) *CA {
	ca := &CA{t: t, key: newKey(t), cert: &x509.Certificate{
		Subject: pkix.Name{CommonName: "test authority"}, NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}}
	ca.File = ca.sign(ca.cert, ca.key)
	return ca
}

// Issue returns the files of a server or client on loopback, which trusts the CA.
func (ca *CA) Issue() certs.Files { return ca.IssueUntil(ca.cert.NotAfter) }

// IssueUntil is Issue for a certificate that expires at the given time.
func (ca *CA) IssueUntil(end time.Time) certs.Files {
	key := newKey(ca.t)
	der, err := x509.MarshalPKCS8PrivateKey(key)
	must(ca.t, err)
	cert := ca.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: "test host"}, NotAfter: end, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
	}, key)
	return certs.Files{Cert: cert, Key: ca.write("PRIVATE KEY", der), CA: ca.File, Flag: "--tls"}
}

// Server returns the settings of a server that takes the CA's client certificates.
func (ca *CA) Server() *tls.Config { return ca.load(ca.Issue().Server) }

// Client returns the settings of a client with a certificate.
func (ca *CA) Client() *tls.Config { return ca.load(ca.Issue().Client) }

// Anonymous returns the settings of a client without a certificate.
func (ca *CA) Anonymous() *tls.Config { return ca.load(certs.Files{CA: ca.File}.Client) }

func (ca *CA) load(from func() (*tls.Config, error)) *tls.Config {
	config, err := from()
	must(ca.t, err)
	config.ServerName = "127.0.0.1"
	return config
}

func (ca *CA) sign(template *x509.Certificate, key *ecdsa.PrivateKey) string {
	der, err := x509.CreateCertificate(rand.Reader, template, ca.cert, key.Public(), ca.key)
	must(ca.t, err)
	return ca.write("CERTIFICATE", der)
}

func (ca *CA) write(kind string, der []byte) string {
	path := filepath.Join(ca.t.TempDir(), "file.pem")
	must(ca.t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	return path
}

func newKey(t testing.TB) *ecdsa.PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	return key
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
