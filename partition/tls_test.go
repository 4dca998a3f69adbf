package partition_test

import (
	"strings"
	"testing"

	"nfsquared/internal/testkit/testca"
	"nfsquared/partition"
)

func TestProtectionSettings(t *testing.T) {
	ca := testca.New(t)
	noClients := ca.Server()
	noClients.ClientCAs = nil
	for want, config := range map[string]partition.Config{
		"&xprtsec=tls":        {Require: "tls", TLS: noClients},
		"&xprtsec=mtls":       {Require: "mtls", TLS: ca.Server()},
		"give --tls-cert":     {Require: "tls"},
		"give --tls-ca":       {Require: "mtls", TLS: noClients},
		"choose tls or mtls":  {Require: "yes", TLS: noClients},
		"a port of 127.0.0.1": {Private: true, Listen: ":0"},
	} {
		config.Dir = t.TempDir()
		var got string
		if server, err := partition.Start(config); err != nil {
			got = err.Error()
		} else {
			got = server.URL()
			check(t, server.Close())
		}
		if !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
