package main

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/spf13/cobra"

	"nfsquared/partition"
)

func partitionCommand() *cobra.Command {
	var (
		settings partition.Config
		allow    []string
		o        output
	)
	cmd := &cobra.Command{
		Use:     "partition --dir DIR",
		Short:   "Run the bundled NFS server, for a pool to store on",
		Example: "  nfsq partition --dir /srv/nfsq --listen :2050 --allow 192.0.2.10",
		Args:    arguments(0, 0),
	}
	flags := cmd.Flags()
	flags.StringVar(&settings.Dir, "dir", "", "the `DIR`ectory to export")
	flags.StringVar(&settings.Listen, "listen", "", "the `HOST:PORT` for NFS and MOUNT (default: a free port on 127.0.0.1)")
	flags.StringArrayVar(&allow, "allow", nil, "a gateway's address or `NETWORK`; repeat for each (default: loopback)")
	flags.BoolVar(&o.json, "json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if settings.Dir == "" {
			return errors.New("name the directory to export with --dir")
		}
		if settings.Allow, err = parseNetworks(allow); err != nil {
			return fmt.Errorf("--allow: %w", err)
		}
		settings.Log, o.out = newLogger(), cmd.OutOrStdout()
		server, err := partition.Start(settings)
		if err != nil {
			return err
		}
		type started struct {
			URL string `json:"url"`
		}
		if err = show(&o, started{server.URL()}, func(s started) { o.line("%s", s.URL) }); err == nil {
			<-cmd.Context().Done()
		}
		return errors.Join(err, server.Close())
	}
	return cmd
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
