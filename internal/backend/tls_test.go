package backend_test

import (
	"bytes"
	"crypto/tls"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/billynfs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/testca"
)

func serveTLS(t *testing.T, config *tls.Config, require oncrpc.Security) backend.Address {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	server, err := billynfs.Start(crashfs.New(), l, billynfs.Options{TLS: config, Require: require, Log: slog.New(slog.DiscardHandler)})
	check(t, err)
	t.Cleanup(func() { check(t, server.Close()) })
	return direct(t, l.Addr().String())
}

func TestTLSToPartitions(t *testing.T) {
	ca, stranger := testca.New(t), testca.New(t)
	noClients, forged, certOnly := ca.Server(), ca.Anonymous(), ca.Client()
	noClients.ClientCAs, forged.Certificates, certOnly.RootCAs = nil, stranger.Client().Certificates, nil
	plain, offers := serveTLS(t, nil, oncrpc.Plain), serveTLS(t, noClients, oncrpc.Plain)
	wantsTLS, wantsMutual := serveTLS(t, ca.Server(), oncrpc.TLS), serveTLS(t, ca.Server(), oncrpc.MutualTLS)
	misnamed := offers
	misnamed.Host = "localhost"
	const encrypted, clear = "encrypted", "clear"
	for name, c := range map[string]struct {
		server backend.Address
		option backend.Protection
		config *tls.Config
		want   string
	}{
		"no CA":                  {offers, "", nil, clear},
		"a certificate alone":    {offers, "", certOnly, clear},
		"offered":                {offers, "", ca.Anonymous(), encrypted},
		"not offered":            {plain, "", ca.Anonymous(), clear},
		"turned off":             {offers, backend.NoTLS, ca.Anonymous(), clear},
		"required by both":       {wantsTLS, backend.TLS, ca.Anonymous(), encrypted},
		"mutual":                 {wantsMutual, backend.MutualTLS, ca.Client(), encrypted},
		"mutual if offered":      {wantsMutual, "", ca.Client(), encrypted},
		"no downgrade":           {plain, backend.TLS, ca.Anonymous(), "does not offer TLS"},
		"no downgrade to tls":    {offers, backend.MutualTLS, ca.Client(), "asks for no client certificate"},
		"offered by a stranger":  {offers, "", stranger.Anonymous(), "not trusted"},
		"the system's CAs":       {offers, backend.TLS, nil, "--backend-tls-ca"},
		"another name":           {misnamed, backend.TLS, ca.Anonymous(), "name the host as the certificate does"},
		"required by the server": {wantsTLS, "", nil, "offers TLS and may require it"},
		"no certificate shown":   {wantsMutual, backend.TLS, ca.Client(), "write xprtsec=mtls"},
		"no certificate given":   {wantsMutual, backend.MutualTLS, ca.Anonymous(), "give --backend-tls-cert"},
		"a stranger's":           {wantsMutual, backend.MutualTLS, forged, "trusts the CA of --backend-tls-cert"},
	} {
		t.Run(name, func(t *testing.T) {
			c.server.Protection = c.option
			client, ctx := backend.New(address(t, c.server.String()), backend.Options{TLS: c.config}), within(t, time.Minute)
			defer client.Close()
			err := client.Connect(ctx)
			if c.want != encrypted && c.want != clear {
				wantLine(t, err, c.want)
				return
			}
			check(t, err)
			data, got := bytes.Repeat([]byte(name), 20_000), make([]byte, 20_000*len(name))
			check(t, client.Create(ctx, name))
			_, err = client.Write(ctx, name, 0, data, nfs3.FileSync)
			check(t, err)
			_, err = client.ReadAt(ctx, name, got, 0)
			if err != nil || !bytes.Equal(got, data) || client.Encrypted() != (c.want == encrypted) {
				t.Errorf("read back: %v; encrypted: %v", err, client.Encrypted())
			}
		})
	}
}

func TestLosingTLSIsLogged(t *testing.T) {
	ca, logged := testca.New(t), new(strings.Builder)
	client := backend.New(serveTLS(t, ca.Server(), oncrpc.Plain), backend.Options{TLS: ca.Anonymous(), Log: slog.New(slog.NewTextHandler(logged, nil))})
	defer client.Close()
	check(t, client.Connect(within(t, time.Minute)))
	client.SetAddress(serveTLS(t, nil, oncrpc.Plain))
	check(t, client.Connect(within(t, time.Minute)))
	if !strings.Contains(logged.String(), "no longer reached over TLS") {
		t.Errorf("the log has %q", logged)
	}
}
