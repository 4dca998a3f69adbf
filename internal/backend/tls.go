package backend

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// Protection is the xprtsec option of a URL (RFC 9289).
type Protection string

// The values of xprtsec.
const (
	TLSIfOffered Protection = ""     // and only if Options.TLS has RootCAs
	NoTLS        Protection = "none" // for a server that cannot bear the probe
	TLS          Protection = "tls"  // shows no certificate, as Linux does
	MutualTLS    Protection = "mtls"
)

func parseProtection(value string) (Protection, error) {
	if p := Protection(value); p == NoTLS || p == TLS || p == MutualTLS {
		return p, nil
	}
	return "", errors.New("xprtsec must be none, tls or mtls")
}

// tlsError is a failure of TLS that waiting does not cure.
type tlsError struct{ error }

// tlsConfig returns the settings for an address, or nil if TLS is not to be tried.
func tlsConfig(addr Address, given *tls.Config) (*tls.Config, error) {
	config := cmp.Or(given, new(tls.Config)).Clone()
	config.ServerName, _, _ = strings.Cut(addr.Host, "%")
	switch p := addr.Protection; {
	case p == NoTLS, p == TLSIfOffered && config.RootCAs == nil:
		return nil, nil
	case p == TLS:
		config.Certificates, config.GetClientCertificate = nil, nil
	case p == MutualTLS && len(config.Certificates) == 0 && config.GetClientCertificate == nil:
		return nil, TLSTrouble.mark(errors.New("xprtsec=mtls needs a client certificate; give --backend-tls-cert and --backend-tls-key"))
	}
	return config, nil
}

// connect makes one of the link's connections. The first settles whether they use TLS.
func (l *link) connect(ctx context.Context) (*conn, error) {
	socket, err := l.dial(ctx, l.port)
	if err != nil {
		return nil, err
	}
	if l.tls == nil {
		return newConnReading(l.readBuffer, socket, l.cred, l.onLost), nil
	}
	secured, err := l.secure(ctx, socket)
	if err == nil {
		return newConnReading(l.readBuffer, secured, l.cred, l.onLost), nil
	}
	_ = socket.Close() // no call was made
	if errors.Is(err, oncrpc.ErrNoTLS) && l.addr.Protection == TLSIfOffered && len(l.connections()) == 0 {
		l.tls = nil
		return l.connect(ctx)
	}
	return nil, err
}

func (l *link) secure(ctx context.Context, socket net.Conn) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	config, asked := l.tls.Clone(), false
	config.GetClientCertificate = func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		switch asked = true; {
		case l.tls.GetClientCertificate != nil:
			return l.tls.GetClientCertificate(request)
		case len(l.tls.Certificates) > 0: // even if the server will refuse it, which then says so
			return &l.tls.Certificates[0], nil
		}
		return new(tls.Certificate), nil
	}
	secured, err := oncrpc.StartTLS(ctx, socket, nfs3.Program, nfs3.Version, config)
	if err == nil && l.addr.Protection == MutualTLS && !asked {
		err = tlsError{errors.New("the server asks for no client certificate; give it a CA for clients (--tls-ca), or write xprtsec=tls in the URL")}
	}
	return secured, err
}

// explainTLS words a failure of TLS, and returns nil for any other.
func explainTLS(err error) error {
	if known, ok := errors.AsType[tlsError](err); ok {
		return known
	}
	if errors.Is(err, oncrpc.ErrNoTLS) {
		return errors.New("the server does not offer TLS; give it a certificate, or write xprtsec=none in the URL")
	}
	if bad, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("the server's certificate is not trusted (%w); give its CA with --backend-tls-ca, and name the host as the certificate does", bad.Err)
	}
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		return fmt.Errorf("the server ended TLS (%w); check that it has TLS 1.3, and trusts the CA of --backend-tls-cert", alert.Err)
	}
	return nil
}

// refusal explains being turned away by NFS, which may be for want of TLS.
func (l *link) refusal(ctx context.Context) error {
	err := refusal(l.control(), nil)
	switch {
	case l.tls != nil && len(l.tls.Certificates) == 0:
		return fmt.Errorf("%w; if it wants a client certificate, write xprtsec=mtls in the URL and give --backend-tls-cert", err)
	case l.tls == nil && l.offersTLS(ctx):
		return TLSTrouble.mark(fmt.Errorf("the server offers TLS and may require it: write xprtsec=tls or mtls in the URL, and give --backend-tls-ca; or else %w", err))
	}
	return err
}

func (l *link) offersTLS(ctx context.Context) bool {
	if l.addr.Protection == NoTLS {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	socket, err := l.dial(ctx, l.port)
	if err != nil {
		return false
	}
	defer socket.Close()
	return oncrpc.ProbeTLS(ctx, socket, nfs3.Program, nfs3.Version) == nil
}
