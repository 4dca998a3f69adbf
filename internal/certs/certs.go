// Package certs reads the certificates and keys that an operator names. Its
// errors name the flag and the file, and never quote what a file holds.
package certs

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"nfsquared/internal/safetext"
)

// Files are the paths of PEM files. Any may be empty.
type Files struct {
	Cert, Key, CA string
	// Flag is how their flags begin, such as "--tls" for --tls-cert.
	Flag string
}

// Server returns the settings of a server, or nil if no file is named. With a
// CA, it verifies the certificates that clients choose to show.
func (f Files) Server() (*tls.Config, error) {
	config, err := f.Client()
	if config == nil {
		return nil, err
	}
	if f.Cert == "" {
		return nil, fmt.Errorf("%s-ca is for clients of a TLS server; give %[1]s-cert and %[1]s-key too", f.Flag)
	}
	config.ClientCAs, config.RootCAs = config.RootCAs, nil
	return config, nil
}

// Client returns the settings of a client, or nil if no file is named.
func (f Files) Client() (config *tls.Config, err error) {
	if f.Cert+f.Key+f.CA == "" {
		return nil, nil
	}
	config = &tls.Config{MinVersion: tls.VersionTLS13}
	if f.CA != "" {
		if config.RootCAs, err = f.authorities(); err != nil {
			return nil, err
		}
	}
	if f.Cert+f.Key != "" {
		pair, err := f.pair()
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

func (f Files) authorities() (*x509.CertPool, error) {
	text, err := f.read("ca", f.CA)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, f.noCertificate("ca", f.CA)
	}
	return pool, nil
}

func (f Files) noCertificate(kind, path string) error {
	return fmt.Errorf("%s-%s: %q holds no certificate; give a PEM file, which has a line BEGIN CERTIFICATE", f.Flag, kind, path)
}

func (f Files) pair() (pair tls.Certificate, err error) {
	if f.Cert == "" || f.Key == "" {
		return pair, fmt.Errorf("%s-cert and %[1]s-key go together; give both", f.Flag)
	}
	cert, err := f.read("cert", f.Cert)
	if err != nil {
		return pair, err
	}
	if !x509.NewCertPool().AppendCertsFromPEM(cert) {
		return pair, f.noCertificate("cert", f.Cert)
	}
	key, err := f.read("key", f.Key)
	if err != nil {
		return pair, err
	}
	if pair, err = tls.X509KeyPair(cert, key); err != nil {
		return pair, fmt.Errorf("%s-key: %q is not the private key of %q; give that key in PEM, without a passphrase", f.Flag, f.Key, f.Cert)
	}
	if end := pair.Leaf.NotAfter; time.Now().After(end) {
		return pair, fmt.Errorf("%s-cert: %q expired on %s; renew it, or set the clock", f.Flag, f.Cert, end.Format(time.DateOnly))
	}
	return pair, nil
}

const maxFile = 4 << 20

func (f Files) read(kind, path string) ([]byte, error) {
	if strings.Contains(path, "-----BEGIN") {
		return nil, fmt.Errorf("%s-%s takes the name of a file, not what it holds", f.Flag, kind)
	}
	file, err := os.Open(path)
	var saved []byte
	if err == nil {
		defer file.Close()
		saved, err = io.ReadAll(io.LimitReader(file, maxFile))
	}
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("%s-%s: cannot read %q: %w", f.Flag, kind, path, failed.Err)
	}
	text, _ := safetext.Decode(saved) // what is not text is not PEM, which the caller will say
	return []byte(text), err
}
