// Package testca is a certificate authority for tests.
package testca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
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

// New returns an authority that nobody else trusts. With key purposes, its certificates are good for no others.
func New(t testing.TB, purposes ...asn1.ObjectIdentifier) *CA {
	ca := &CA{t: t, key: newKey(t), cert: &x509.Certificate{
		Subject: pkix.Name{CommonName: "test authority"}, NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign, UnknownExtKeyUsage: purposes,
	}}
	ca.File = ca.sign(ca.cert, ca.key)
	return ca
}

// Issue returns the files of a server or client on loopback, which trusts the CA.
func (ca *CA) Issue() certs.Files { return ca.IssueUntil(ca.cert.NotAfter) }

// IssueUntil is Issue for a certificate that expires at the given time.
func (ca *CA) IssueUntil(end time.Time) certs.Files { return ca.issue(end, nil) }

// Key purposes, of RFC 9289 and RFC 5280.
var (
	RPCClient   = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 33}
	RPCServer   = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 34}
	WebServer   = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 1}
	WebClient   = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 2}
	CodeSigning = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 3}
)

// IssueFor is Issue for a certificate that has only the given key purposes.
func (ca *CA) IssueFor(purposes ...asn1.ObjectIdentifier) certs.Files {
	return ca.issue(ca.cert.NotAfter, purposes)
}

func (ca *CA) issue(end time.Time, purposes []asn1.ObjectIdentifier) certs.Files {
	key := newKey(ca.t)
	der, err := x509.MarshalPKCS8PrivateKey(key)
	must(ca.t, err)
	cert := ca.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: "test host"}, NotAfter: end, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
		UnknownExtKeyUsage: purposes,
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
