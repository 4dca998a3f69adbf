package main

import (
	"cmp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"nfsquared/gateway"
	"nfsquared/internal/admin"
	"nfsquared/internal/config"
)

func clusterFlags(flags *pflag.FlagSet, given *config.Serve) {
	flags.StringSliceVar(&given.Etcd, "etcd", nil, "share the pool with other gateways, through the etcd at these `ENDPOINTS`")
	flags.StringVar(&given.EtcdTLSCA, "etcd-tls-ca", "", "the PEM `FILE` of etcd's CA")
	flags.StringVar(&given.EtcdTLSCert, "etcd-tls-cert", "", "the PEM `FILE` with the certificate to show to etcd")
	flags.StringVar(&given.EtcdTLSKey, "etcd-tls-key", "", "the PEM `FILE` with the key of --etcd-tls-cert")
	flags.StringVar(&given.EtcdUser, "etcd-user", "", "the `NAME` of the user in etcd")
	flags.StringVar(&given.EtcdPasswordFile, "etcd-password-file", "", "the `FILE` with the password of --etcd-user")
	flags.StringVar(&given.Peer, "peer", "", "the `HOST:PORT` for the other gateways (default: a free port, on the way to etcd)")
	flags.StringVar(&given.PeerAdvertise, "peer-advertise", "", "the `HOST:PORT` that the other gateways call, if it is not --peer")
	flags.StringSliceVar(&given.ProxyFrom, "proxy-from", nil, "the `CIDR` of load balancers, which must send the PROXY protocol")
}

func addCluster(to *gateway.Config, settings config.Serve) error {
	to.Etcd, to.EtcdUser, to.Peer, to.PeerAdvertise = settings.Etcd, settings.EtcdUser, settings.Peer, settings.PeerAdvertise
	var files, password, proxies error
	to.EtcdTLS, files = settings.EtcdTLS().Client()
	to.EtcdPassword, password = settings.EtcdPassword()
	to.ProxyFrom, proxies = settings.Proxies()
	return cmp.Or(files, password, proxies)
}

// gateways names each catalog by its partition.
func (o *output) gateways(status admin.Status) {
	if len(status.Gateways) == 0 {
		return
	}
	rows := [][]string{{"GATEWAY", "NFS", "PEER", "ROLE", "CATALOGS"}}
	for _, g := range status.Gateways {
		var owned []string
		for _, c := range status.Catalogs {
			if slices.Contains(g.Catalogs, c.ID) {
				owned = append(owned, c.Partition)
			}
		}
		role := g.Role
		if g.Self {
			role += " (this one)"
		}
		rows = append(rows, []string{g.Host, g.NFS, g.Peer, role, strings.Join(owned, ",")})
	}
	o.line("")
	o.table(rows)
}
