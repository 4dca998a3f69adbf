package config

import (
	"errors"

	"nfsquared/internal/certs"
)

// Portmap says whether to use port 111: "auto", which is the default, or "off".
type Portmap struct{ word string } // the TOML decoder would fill a bare string unchecked

// Set implements pflag.Value.
func (p *Portmap) Set(text string) error {
	if text != "auto" && text != "off" {
		return errors.New("it takes auto or off")
	}
	p.word = text
	return nil
}

// UnmarshalText is Set, for the file.
func (p *Portmap) UnmarshalText(text []byte) error { return p.Set(string(text)) }

func (p Portmap) String() string { return p.word }

// Type implements pflag.Value.
func (Portmap) Type() string { return "auto|off" }

// On reports whether port 111 is to be used.
func (p Portmap) On() bool { return p.word != "off" }

// TLS returns the files that the gateway shows to its clients.
func (s Serve) TLS() certs.Files {
	return certs.Files{Cert: s.TLSCert, Key: s.TLSKey, CA: s.TLSCA, Flag: "--tls"}
}

// BackendTLS returns the files that the gateway shows to partitions.
func (s Serve) BackendTLS() certs.Files {
	return certs.Files{Cert: s.BackendTLSCert, Key: s.BackendTLSKey, CA: s.BackendTLSCA, Flag: "--backend-tls"}
}

func (s *Serve) tlsPaths() []*string {
	return []*string{&s.TLSCert, &s.TLSKey, &s.TLSCA, &s.BackendTLSCert, &s.BackendTLSKey, &s.BackendTLSCA}
}
