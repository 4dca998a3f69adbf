package lab

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// Etcd is a running etcd of one member.
type Etcd struct {
	*daemon
	Endpoint string
	data     string
}

// StartEtcd starts one on a host, or with none on loopback. With --cert-file it speaks TLS.
func StartEtcd(t T, host *Host, flags ...string) *Etcd {
	t.Helper()
	RequirePrograms(t, "etcd")
	address, scheme, peers := Loopback(Port(t)), "http://", "http://"+Loopback(Port(t))
	if host != nil {
		address = host.IP + ":2379"
	}
	if slices.Contains(flags, "--cert-file") {
		scheme = "https://"
	}
	e := &Etcd{Endpoint: scheme + address, data: filepath.Join(Dir(t), "etcd")}
	e.daemon = newDaemon(t, Command{Args: append([]string{
		"etcd", "--data-dir", e.data, "--listen-client-urls", e.Endpoint, "--advertise-client-urls", e.Endpoint,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default=" + peers,
	}, flags...)}.On(host))
	e.noisy = true
	e.Start()
	return e
}

// Start starts a stopped etcd again.
func (e *Etcd) Start() {
	e.t.Helper()
	e.start(func() bool { return strings.Contains(e.Stderr(), "ready to serve client requests") })
}

// Wipe deletes all that a stopped etcd has stored.
func (e *Etcd) Wipe() { Must(e.t, os.RemoveAll(e.data)) }

// Cluster is gateways of one pool, each on a host of its own, as is their etcd.
// When the test ends, the gateways must be running, and the pool must pass nfsq fsck.
type Cluster struct {
	Etcd       *Etcd
	EtcdHost   *Host
	Partitions []Export
	Gateways   []*Gateway
	t          T
}

// StartCluster starts so many gateways on three partitions, and waits until they share the catalogs.
func StartCluster(t T, gateways int, flags ...string) *Cluster {
	t.Helper()
	c := &Cluster{EtcdHost: StartHost(t), t: t}
	c.Etcd = StartEtcd(t, c.EtcdHost)
	for range 3 {
		c.Partitions = append(c.Partitions, startBundled(t, HostIP, "--allow", Network).Export)
	}
	for range gateways {
		c.Gateways = append(c.Gateways, StartGateway(t, GatewayOptions{
			Partitions: c.Partitions, Host: StartHost(t), Unchecked: true,
			Flags: append([]string{"--etcd", c.Etcd.Endpoint, "--policy", "round-robin"}, flags...),
		}))
	}
	if gateways > 0 {
		t.Cleanup(c.Gateways[0].checkAndStop)
		c.Settle()
	}
	return c
}

// ClusterStatus is what nfsq status adds in a cluster.
type ClusterStatus struct {
	Gateways []struct {
		Peer, Role string
		Self       bool
		Catalogs   []int
	}
	Catalogs []struct {
		ID        int
		Partition string
		Open      bool
	}
	Warnings []string
}

// Settle waits until every gateway sees them all, each with a catalog, and every catalog open.
func (c *Cluster) Settle() {
	c.t.Helper()
	for _, g := range c.Gateways {
		Eventually(c.t, "the gateways to share the catalogs", func() bool {
			time.Sleep(50 * time.Millisecond)
			status, owned := JSON[ClusterStatus](g, "status"), 0
			settled := g.Healthy() && len(status.Gateways) == len(c.Gateways)
			for _, member := range status.Gateways {
				owned, settled = owned+len(member.Catalogs), settled && len(member.Catalogs) > 0
			}
			for _, catalog := range status.Catalogs {
				settled = settled && catalog.Open
			}
			return settled && owned == len(status.Catalogs)
		})
	}
}

// Owner returns the gateway that owns a partition's catalog. That of p1 leads.
func (c *Cluster) Owner(partition string) *Gateway {
	c.t.Helper()
	status := JSON[ClusterStatus](c.Gateways[0], "status")
	for _, catalog := range status.Catalogs {
		for _, member := range status.Gateways {
			host, _, _ := net.SplitHostPort(member.Peer)
			if catalog.Partition == partition && slices.Contains(member.Catalogs, catalog.ID) {
				return c.Gateways[slices.IndexFunc(c.Gateways, func(g *Gateway) bool { return g.Host == host })]
			}
		}
	}
	c.t.Fatalf("nobody owns %s: %+v", partition, status)
	return nil
}

// Others returns the gateways but one.
func (c *Cluster) Others(but *Gateway) []*Gateway {
	return slices.DeleteFunc(slices.Clone(c.Gateways), func(g *Gateway) bool { return g == but })
}

// Machine returns the host that the gateway runs on.
func (g *Gateway) Machine() *Host { return g.host }

// Pause stops the program as SIGSTOP does, until resume is called.
func (d *daemon) Pause() (resume func()) {
	Must(d.t, d.cmd.Process.Signal(syscall.SIGSTOP))
	return func() { Must(d.t, d.cmd.Process.Signal(syscall.SIGCONT)) }
}

// Unplug takes the host off the network, unawares, until mend is called.
func (h *Host) Unplug() (mend func()) {
	Must(h.t, execute("ip", "link", "set", h.cable, "nomaster"))
	return func() { Must(h.t, execute("ip", "link", "set", h.cable, "master", "lab")) }
}

// CutFrom drops what the host sends to some others, until mend is called.
func (h *Host) CutFrom(others ...*Host) (mend func()) {
	for _, other := range others {
		h.Run("ip", "neigh", "replace", other.IP, "lladdr", "02:00:00:00:00:ff", "dev", "eth0")
	}
	return func() {
		for _, other := range others {
			h.Run("ip", "neigh", "del", other.IP, "dev", "eth0")
		}
	}
}

// Cap limits the host's link to so many MiB a second, each way.
func (h *Host) Cap(mibs float64) {
	limit := []string{"root", "tbf", "rate", fmt.Sprintf("%.0fbps", mibs*(1<<20)), "burst", "256k", "latency", "100ms"}
	h.Run(append([]string{"tc", "qdisc", "add", "dev", "eth0"}, limit...)...)
	Must(h.t, execute(append([]string{"tc", "qdisc", "add", "dev", h.cable}, limit...)...))
}
