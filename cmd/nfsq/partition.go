package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/backend"
	"nfsquared/internal/certs"
	"nfsquared/internal/pool"
	"nfsquared/partition"
)

func partitionCommand() *cobra.Command {
	var (
		settings        partition.Config
		allow           []string
		o               output
		join, tokenFile string
		traits          pool.Traits
		files           = certs.Files{Flag: "--tls"}
	)
	cmd := &cobra.Command{
		Use:   "partition --dir DIR",
		Short: "Run the bundled NFS server, for a pool to store on",
		Example: "  nfsq partition --dir /srv/nfsq --listen :2050 --allow 192.0.2.10\n" +
			"  nfsq partition --dir /srv/nfsq --join http://gateway:8049 --token-file token",
		Args: arguments(0, 0),
	}
	flags := cmd.Flags()
	flags.StringVar(&settings.Dir, "dir", "", "the `DIR`ectory to export")
	flags.StringVar(&settings.Listen, "listen", "", "the `HOST:PORT` for NFS and MOUNT (default: a free port on 127.0.0.1)")
	flags.StringArrayVar(&allow, "allow", nil, "a gateway's address or `NETWORK`; repeat for each (default: loopback)")
	flags.StringVar(&join, "join", "", "the `URL` of a gateway's admin port; join its pool, and by default admit it alone")
	flags.StringVar(&tokenFile, "token-file", "", "the `FILE` with the token for --join (default: the token in $NFSQ_TOKEN)")
	serverTLSFlags(flags, &files.Cert, &files.Key, &files.CA)
	flags.Lookup("tls-ca").Usage += ", and of the gateway for --join https://..."
	flags.StringVar(&settings.Require, "xprtsec", "", "require `tls`, or mtls for TLS with a client certificate")
	traitFlags(flags, &traits)
	flags.BoolVar(&o.json, "json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if settings.Dir == "" {
			return errors.New("name the directory to export with --dir")
		}
		if settings.Allow, err = parseNetworks(allow); err != nil {
			return fmt.Errorf("--allow: %w", err)
		}
		var gatewayCA string
		if gatewayCA, settings.TLS, err = partitionTLS(files, join); err != nil {
			return err
		}
		settings.Log, o.out = newLogger(), cmd.OutOrStdout()
		if join == "" {
			if traits.Name != "" || traits.Labels != nil || traits.Capacity != nil {
				return errors.New("--name, --label and --capacity go with --join; or give them to `nfsq add`")
			}
			return servePartition(&o, settings, netip.Addr{}, func(string) error { <-cmd.Context().Done(); return nil })
		}
		gateway, err := remoteGateway(join, tokenFile, gatewayCA)
		if err != nil {
			return err
		}
		self, err := faceGateway(cmd.Context(), gateway, &settings.Listen, &settings.Allow, settings.Log)
		if err != nil {
			return err
		}
		return servePartition(&o, settings, self, func(url string) error {
			return gateway.StayJoined(cmd.Context(), admin.AddArgs{URL: url, Traits: traits}, settings.Log)
		})
	}
	return cmd
}

// partitionTLS gives --tls-ca its two uses: for a gateway on HTTPS, and for the clients of a TLS server.
func partitionTLS(files certs.Files, join string) (gatewayCA string, server *tls.Config, err error) {
	serves := files.Cert+files.Key != ""
	if join != "" && !serves {
		return files.CA, nil, nil
	}
	if strings.HasPrefix(strings.ToLower(join), "https://") {
		gatewayCA = files.CA
	}
	server, err = files.Server()
	return gatewayCA, server, err
}

// servePartition serves for the time of run. A server on every address names itself by self, if that is known.
func servePartition(o *output, settings partition.Config, self netip.Addr, run func(url string) error) error {
	server, err := partition.Start(settings)
	if err != nil {
		return err
	}
	type started struct {
		URL string `json:"url"`
	}
	url := server.URL()
	if at := server.Addr().(*net.TCPAddr); at.IP.IsUnspecified() && self.IsValid() {
		port := uint16(at.Port)
		url = backend.Address{Host: self.String(), Path: "/", NFSPort: port, MountPort: port, Protection: backend.Protection(settings.Require)}.String()
	}
	if err = show(o, started{url}, func(s started) { o.line("%s", s.URL) }); err == nil {
		err = run(url)
	}
	return errors.Join(err, server.Close())
}

func parseNetworks(texts []string) (networks []netip.Prefix, err error) {
	for _, text := range texts {
		network, err := netip.ParsePrefix(text)
		if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
			network = netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen())
		} else if err != nil {
			return nil, fmt.Errorf("%q is neither an address nor a network such as 192.0.2.0/24", text)
		}
		networks = append(networks, network.Masked())
	}
	return networks, nil
}
