package config

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"

	"nfsquared/internal/certs"
	"nfsquared/internal/cluster"
)

// EtcdTLS returns the files that the gateway shows to etcd.
func (s Serve) EtcdTLS() certs.Files {
	return certs.Files{Cert: s.EtcdTLSCert, Key: s.EtcdTLSKey, CA: s.EtcdTLSCA, Flag: "--etcd-tls"}
}

// EtcdPassword returns what the password file holds, without the end of its line.
func (s Serve) EtcdPassword() (string, error) {
	if s.EtcdPasswordFile == "" {
		return "", nil
	}
	text, err := os.ReadFile(s.EtcdPasswordFile)
	password := strings.TrimRight(string(text), "\r\n")
	if err == nil && password == "" {
		err = errors.New("the file is empty; write the password into it")
	}
	if err != nil {
		return "", fmt.Errorf("--etcd-password-file: %w", err)
	}
	return password, nil
}

// Proxies returns the networks of ProxyFrom, up to the first that is none.
func (s Serve) Proxies() (all []netip.Prefix, _ error) {
	for _, text := range s.ProxyFrom {
		network, err := netip.ParsePrefix(text)
		if address, bad := netip.ParseAddr(text); bad == nil {
			network, err = address.Unmap().Prefix(address.Unmap().BitLen())
		}
		if err != nil {
			return all, errors.New("--proxy-from: it takes an address or a network, like 192.0.2.8 or 192.0.2.8/30")
		}
		if network.Bits() == 0 {
			return all, errors.New("--proxy-from: that would let anyone pose as any client; list only the load balancers")
		}
		all = append(all, network)
	}
	return all, nil
}

func (s Serve) checkCluster() *badValue {
	for i := range s.Etcd {
		if _, err := cluster.HostsOf(s.Etcd[i:i+1], s.EtcdTLSCA+s.EtcdTLSCert != ""); err != nil {
			return &badValue{"etcd", i, err}
		}
	}
	good, proxy := s.Proxies()
	return firstBad(badValue{"proxy-from", len(good), proxy},
		badValue{"peer", 0, checkAddress(s.Peer)}, badValue{"peer-advertise", 0, checkAddress(s.PeerAdvertise)})
}

func (s Serve) checkClusterFiles() *badValue {
	_, files := s.EtcdTLS().Client()
	_, password := s.EtcdPassword()
	return firstBad(badValue{keyOf(files), 0, files}, badValue{"etcd-password-file", 0, password})
}
