package gateway

import (
	"strings"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testpool"
)

func TestBundledPoolOutlivesItsGateway(t *testing.T) {
	t.Parallel()
	r := &rig{t: t, config: Config{Data: t.TempDir(), Listen: "127.0.0.1:0", Admin: "127.0.0.1:0", Cache: 8 << 20, Log: testpool.Log(t)}}
	r.Client = nfsclient.New(t, func() string { return *r.addr.Load() })
	r.start()
	f := r.file(r.Mount("/pool").Handle, "f", alice, 0o644)
	r.put(f, 0, noise(1, large))
	first := r.gateway
	r.stop()
	testpool.Must(t, first.Close()) // again

	r.start()
	defer r.stop()
	equal(t, "partitions", len(r.gateway.engine.Pool.Partitions()), 3)
	r.wantBytes(f, 0, noise(1, large))
	r.fsck()
}

func TestMembersAreRemembered(t *testing.T) {
	r := newRig(t)
	d := r.dir(r.root, "p3.d", alice, 0o755)
	r.stop()
	r.config.Partitions = nil
	r.start()
	r.wantName(r.root, "p3.d", d)
}

func TestRefusedStartsLeaveTheGatewayAlone(t *testing.T) {
	r := newRig(t)
	for want, change := range map[string]func(*Config){
		"--data":                               func(c *Config) { c.Data = r.config.Data },
		"--listen":                             func(c *Config) { c.Listen = r.gateway.Addr().String() },
		"--admin":                              func(c *Config) { c.Admin = r.gateway.AdminAddr().String() },
		"--allow":                              func(c *Config) { c.Allow = []string{"127.0.0.1(rx)"} },
		"--cache: it must be at least 1 MiB":   func(c *Config) { c.Cache = 1 },
		"another gateway is serving this pool": func(*Config) {},
	} {
		config := r.config
		config.Data = t.TempDir()
		change(&config)
		second, err := Start(t.Context(), config)
		if err == nil {
			t.Fatalf("a second gateway started, and closed with %v", second.Close())
		}
		if !strings.Contains(err.Error(), want) {
			t.Errorf("%q does not say %q", err, want)
		}
	}
	r.made(r.Mkdir(r.root, "d", nfs3.SetAttr{}))
}
