package oncrpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/asn1"
	"errors"
	"testing"
	"time"

	"nfsquared/internal/certs"
	"nfsquared/internal/testkit/testca"
)

// protectionOf returns nil if a server with one config sees a client with the other as verified.
func protectionOf(t *testing.T, server, client *tls.Config) error {
	p := serving(func(_ context.Context, c *Call) error { c.Reply.Uint32(uint32(c.Security)); return nil })
	got, err := do(guarded(t), startOn(t, listen(t), ServerOptions{TLS: server}, p).tlsClient(client), request(0, nil))
	if err == nil && !bytes.Equal(got, words(uint32(MutualTLS))) {
		return errors.New("the client counts as anonymous")
	}
	return err
}

func configsOf(t *testing.T, serverFiles, clientFiles certs.Files) (server, client *tls.Config) {
	server, err := serverFiles.Server()
	must(t, err)
	client, err = clientFiles.Client()
	must(t, err)
	client.ServerName = "127.0.0.1"
	return server, client
}

func TestKeyPurposes(t *testing.T) {
	type ids = []asn1.ObjectIdentifier
	rpcServer, rpcClient := ids{testca.RPCServer}, ids{testca.RPCClient}
	both, web := ids{testca.RPCServer, testca.RPCClient}, ids{testca.WebServer, testca.WebClient}
	for name, c := range map[string]struct {
		authority, server, client ids
		good                      bool
	}{
		"those of RFC 9289":           {nil, rpcServer, rpcClient, true},
		"those of the web":            {web, ids{testca.WebServer}, ids{testca.WebClient}, true},
		"an authority for RPC alone":  {both, both, nil, true},
		"a client's, at a server":     {nil, rpcClient, rpcClient, false},
		"a server's, at a client":     {nil, rpcServer, rpcServer, false},
		"a web server's, at a client": {nil, nil, ids{testca.WebServer}, false},
		"code signing, at a server":   {nil, ids{testca.CodeSigning}, nil, false},
		"an authority for the web":    {web, rpcServer, rpcClient, true},
		"an authority for servers":    {rpcServer, rpcServer, rpcClient, false},
		"an authority for other ends": {ids{testca.CodeSigning}, nil, nil, false},
	} {
		ca := testca.New(t, c.authority...)
		server, client := configsOf(t, ca.IssueFor(c.server...), ca.IssueFor(c.client...))
		if err := protectionOf(t, server, client); (err == nil) != c.good {
			t.Errorf("%s: got %v, want accepted %v", name, err, c.good)
		}
	}
}

func TestCertificatesForRPCAreCheckedInFull(t *testing.T) {
	ca, stranger := testca.New(t), testca.New(t)
	later := func() time.Time { return time.Now().Add(48 * time.Hour) }
	var chains int
	for name, spoil := range map[string]func(server, client *tls.Config){
		"another name":       func(_, c *tls.Config) { c.ServerName = "elsewhere" },
		"no name":            func(_, c *tls.Config) { c.ServerName = "" },
		"an expired server":  func(_, c *tls.Config) { c.Time = later },
		"an expired client":  func(s, _ *tls.Config) { s.Time = later },
		"a server of others": func(_, c *tls.Config) { c.RootCAs = stranger.Client().RootCAs },
		"a client of others": func(s, _ *tls.Config) { s.ClientCAs = stranger.Server().ClientCAs },
		"a check of the embedder's": func(_, c *tls.Config) {
			c.VerifyConnection = func(state tls.ConnectionState) error {
				chains = len(state.VerifiedChains)
				return errors.New("revoked")
			}
		},
		"a server that only asks": func(s, _ *tls.Config) { s.ClientAuth = tls.RequestClientCert },
	} {
		server, client := configsOf(t, ca.IssueFor(testca.RPCServer), ca.IssueFor(testca.RPCClient))
		spoil(server, client)
		if protectionOf(t, server, client) == nil {
			t.Errorf("%s is accepted", name)
		}
	}
	if chains != 1 {
		t.Errorf("the embedder's check saw %d chains", chains)
	}
}
