package oncrpc

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
)

// RFC 9289 gives RPC key purposes of its own, and crypto/tls refuses a certificate that has only those.
// So its verification is turned off here, and done again with either purpose allowed.

// purpose is what a certificate must be good for, at one end of a connection.
type purpose struct {
	end string
	web x509.ExtKeyUsage
	rpc asn1.ObjectIdentifier
}

var (
	clientPurpose = purpose{"client", x509.ExtKeyUsageClientAuth, asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 33}} // id-kp-rpcTLSClient
	serverPurpose = purpose{"server", x509.ExtKeyUsageServerAuth, asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 34}} // id-kp-rpcTLSServer
)

// forbiddenBy reports whether a certificate names its purposes, and this is not among them.
func (p purpose) forbiddenBy(cert *x509.Certificate) bool {
	return len(cert.ExtKeyUsage)+len(cert.UnknownExtKeyUsage) > 0 &&
		!slices.Contains(cert.ExtKeyUsage, p.web) && !slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageAny) &&
		!slices.ContainsFunc(cert.UnknownExtKeyUsage, p.rpc.Equal)
}

// verify returns the chains from a peer's certificate to a root in which every certificate allows the purpose.
func (p purpose) verify(shown []*x509.Certificate, opts x509.VerifyOptions) ([][]*x509.Certificate, error) {
	opts.KeyUsages, opts.Intermediates = []x509.ExtKeyUsage{x509.ExtKeyUsageAny}, x509.NewCertPool()
	for _, cert := range shown[1:] {
		opts.Intermediates.AddCert(cert)
	}
	chains, err := shown[0].Verify(opts)
	chains = slices.DeleteFunc(chains, func(chain []*x509.Certificate) bool { return slices.ContainsFunc(chain, p.forbiddenBy) })
	if err == nil && len(chains) == 0 {
		err = fmt.Errorf("its key purposes, or its authority's, allow neither a TLS %s nor an RPC-with-TLS %[1]s", p.end)
	}
	if err != nil {
		return nil, &tls.CertificateVerificationError{UnverifiedCertificates: shown, Err: err}
	}
	return chains, nil
}

// takeOverVerification has config verify the peer for a purpose, and then run the checks that its maker has added.
func takeOverVerification(config *tls.Config, p purpose, opts x509.VerifyOptions, verified func()) {
	checkChains, checkConnection, now := config.VerifyPeerCertificate, config.VerifyConnection, config.Time
	config.VerifyPeerCertificate = nil
	config.VerifyConnection = func(state tls.ConnectionState) (err error) {
		opts := opts
		if now != nil {
			opts.CurrentTime = now()
		}
		if len(state.PeerCertificates) > 0 { // a server always shows one
			if state.VerifiedChains, err = p.verify(state.PeerCertificates, opts); err != nil {
				return err
			}
			verified()
		}
		if checkChains != nil {
			var raw [][]byte
			for _, cert := range state.PeerCertificates {
				raw = append(raw, cert.Raw)
			}
			err = checkChains(raw, state.VerifiedChains)
		}
		if err == nil && checkConnection != nil {
			err = checkConnection(state)
		}
		return err
	}
}

var errNoServerName = errors.New("the TLS settings do not name the server, so its certificate cannot be checked")

// clientConfig returns the settings of one connection to a server.
func clientConfig(config *tls.Config) (*tls.Config, error) {
	switch config = forRPC(config); {
	case config != nil && config.InsecureSkipVerify:
		return config, nil
	case config == nil || config.ServerName == "":
		return nil, errNoServerName
	}
	config.InsecureSkipVerify = true
	takeOverVerification(config, serverPurpose, x509.VerifyOptions{Roots: config.RootCAs, DNSName: config.ServerName}, func() {})
	return config, nil
}

// serverConfig returns the settings of one connection from a client. It calls verified if the client's
// certificate is good; that the client has the key is known only once the handshake has ended.
func serverConfig(config *tls.Config, verified func()) *tls.Config {
	config = forRPC(config)
	if choose := config.GetConfigForClient; choose != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := choose(hello)
			if chosen != nil {
				chosen = serverConfig(chosen, verified)
			}
			return chosen, err
		}
	}
	switch config.ClientAuth {
	case tls.VerifyClientCertIfGiven:
		config.ClientAuth = tls.RequestClientCert
	case tls.RequireAndVerifyClientCert:
		config.ClientAuth = tls.RequireAnyClientCert
	default:
		return config
	}
	takeOverVerification(config, clientPurpose, x509.VerifyOptions{Roots: config.ClientCAs}, verified)
	return config
}
