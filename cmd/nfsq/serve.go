package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"nfsquared/gateway"
	"nfsquared/internal/config"
)

func serveCommand() *cobra.Command {
	var (
		given config.Serve
		file  string
	)
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a gateway, which clients mount",
		Long: "Run a gateway, which clients mount. With no --partition and no pool yet, it makes a pool\n" +
			"of three bundled partitions in its directory. SIGTERM or Ctrl-C stops it cleanly.",
		Example: "  nfsq serve\n" +
			"  nfsq serve --partition nas1:/export --partition nas2:/export \\\n" +
			"      --listen :2049 --allow '192.0.2.0/24(rw)'",
		Args: arguments(0, 0),
	}
	flags := cmd.Flags()
	flags.StringVar(&given.Data, "data", "", "the gateway's own `DIR`ectory (default $NFSQ_DATA, or ./nfsq-data)")
	flags.StringVar(&given.Listen, "listen", "", "the `HOST:PORT` for NFS and MOUNT (default 127.0.0.1:2049)")
	flags.StringVar(&given.Admin, "admin", "", "the `HOST:PORT` of the admin API (default 127.0.0.1:8049)")
	flags.StringArrayVar(&given.Partitions, "partition", nil, "the `URL` of an export to store on; repeat for each")
	flags.StringArrayVar(&given.Allow, "allow", nil, "a `RULE` as in exports(5); repeat for each (default: loopback clients)")
	flags.BoolVar(&given.ManageGIDs, "manage-gids", false, "look users' groups up on this host, for those in more than 16")
	flags.StringVar(&given.Policy, "policy", "", "the policy where none is stored: a `NAME` or FILE.star (default weighted-free)")
	flags.StringVar(&given.Site, "site", "", "the `NAME` of the gateway's site, for the policy nearest")
	flags.IntVar(&given.Copies, "copies", 0, "keep `N` copies of all metadata and files (default: as the pool has it; 1 for a new one)")
	flags.Var(&given.Cache, "cache", "the memory for caches (default 192 MiB)")
	flags.Var(&given.Grace, "grace", "how long clients have to reclaim their locks after a restart (default 45s)")
	backendIdentityFlags(flags, &given.BackendUID, &given.BackendGID)
	flags.Var(&given.Portmap, "portmap", "auto registers with rpcbind, or else answers port 111, if it may (default auto)")
	serverTLSFlags(flags, &given.TLSCert, &given.TLSKey, &given.TLSCA)
	flags.BoolVar(&given.AdminTLS, "admin-tls", false, "serve the admin API over HTTPS, with --tls-cert")
	backendTLSFlags(flags, &given.BackendTLSCert, &given.BackendTLSKey, &given.BackendTLSCA)
	clusterFlags(flags, &given)
	flags.StringVar(&file, "config", "", "a TOML `FILE` of these flags; those given here win")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		settings := config.Serve{Data: os.Getenv("NFSQ_DATA")}
		if file != "" {
			loaded, err := config.Load(file)
			if err != nil {
				return err
			}
			settings = settings.With(loaded)
		}
		if flags.Changed("admin-tls") { // even if to false
			settings.AdminTLS = given.AdminTLS
		}
		if flags.Changed("manage-gids") {
			settings.ManageGIDs = given.ManageGIDs
		}
		return serve(cmd, settings.With(given))
	}
	return cmd
}

func backendIdentityFlags(flags *pflag.FlagSet, uid, gid **uint32) {
	for _, flag := range []struct {
		name, of string
		id       **uint32
	}{{"backend-uid", "user", uid}, {"backend-gid", "group", gid}} {
		flags.Func(flag.name, "the "+flag.of+" `ID` that partitions see (default: this process's)", func(text string) error {
			id, err := strconv.ParseUint(text, 10, 32)
			if *flag.id = new(uint32(id)); err != nil {
				return errors.New("it takes a number")
			}
			return nil
		})
	}
}

func serve(cmd *cobra.Command, settings config.Serve) error {
	policy, err := settings.LoadPolicy()
	if err != nil {
		return fmt.Errorf("--policy: %w", err)
	}
	offered, err := settings.TLS().Server()
	if err != nil {
		return err
	}
	toPartitions, err := settings.BackendTLS().Client()
	if err != nil {
		return err
	}
	wanted := gateway.Config{
		Data: settings.Data, Listen: settings.Listen, Admin: settings.Admin, Partitions: settings.Partitions, Allow: settings.Allow,
		ManageGIDs: settings.ManageGIDs,
		Policy:     policy, Site: settings.Site, Copies: settings.Copies, Cache: int64(settings.Cache),
		Grace:   settings.Grace.Duration,
		Portmap: settings.Portmap.On(), TLS: offered, AdminTLS: settings.AdminTLS, BackendTLS: toPartitions,
		BackendUID: settings.BackendUID, BackendGID: settings.BackendGID, Log: newLogger(),
	}
	if err := addCluster(&wanted, settings); err != nil {
		return err
	}
	g, err := gateway.Start(cmd.Context(), wanted)
	if err != nil {
		if cmd.Context().Err() != nil {
			return errors.New("stopped before the pool was open")
		}
		return err
	}
	go paceCollector(cmd.Context())
	o := output{out: cmd.OutOrStdout()}
	o.line("The pool is ready. Mount it with:\n\n  sudo %s\n", g.MountCommand())
	o.line("For a link to the web console, run:\n\n  %s\n", consoleCommandLine(settings.Data))
	select {
	case <-cmd.Context().Done():
	case <-g.Failed():
	}
	return g.Close()
}
