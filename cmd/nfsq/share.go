package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/backend"
	"nfsquared/internal/share"
)

func shareCommand() *cobra.Command {
	var (
		settings share.Config
		allow    []string
		o        output
		join, ca string
		member   admin.JoinViewArgs
	)
	cmd := &cobra.Command{
		Use:   "share [DIR]",
		Short: "Export this host's own files, read-only",
		Long: "Export DIR, or the working directory, read-only and with this user's rights.\n" +
			"With --spec, export the tree that it makes of local(path), whose root is DIR or else the host's.",
		Example: "  nfsq share /var/log --listen :2051 --allow 192.0.2.0/24\n" +
			"  nfsq share --spec node.star --join http://gateway:8049 --view hosts --token-file token",
		Args: arguments(0, 1),
	}
	flags := cmd.Flags()
	flags.StringVar(&settings.Spec, "spec", "", "the Starlark `FILE` that shapes the export")
	flags.StringVar(&settings.Listen, "listen", "", "the `HOST:PORT` for NFS and MOUNT (default: a free port on 127.0.0.1)")
	flags.StringArrayVar(&allow, "allow", nil, "a client's address or `NETWORK`; repeat for each (default: loopback)")
	flags.StringVar(&join, "join", "", "the `URL` of a gateway's admin port; become a source of --view, and by default admit the gateway alone")
	flags.StringVar(&member.View, "view", "", "the `NAME` of the view to join, which is made if there is none")
	flags.StringVar(&member.Name, "name", "", "this share's `NAME` in the view (default: the host's)")
	flags.StringVar(&settings.Secret, "token-file", "", "the `FILE` with the token for --join (default: the token in $NFSQ_TOKEN)")
	flags.StringVar(&ca, "tls-ca", "", "the PEM `FILE` of the CA for --join https://... (default: the system's CAs)")
	flags.BoolVar(&o.json, "json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if flags.Changed("spec") && settings.Spec == "" { // a script's unset variable must not share all of DIR
			return errors.New("--spec is empty; give it a value, or leave it out")
		}
		if settings.Allow, err = parseNetworks(allow); err != nil {
			return fmt.Errorf("--allow: %w", err)
		}
		settings.Dir, settings.Log, o.out = append(args, "")[0], newLogger(), cmd.OutOrStdout()
		ctx := cmd.Context()
		switch {
		case join == "" && member.View+member.Name+ca+settings.Secret != "":
			return errors.New("--view, --name, --token-file and --tls-ca go with --join; give it the URL of a gateway's admin port")
		case join == "":
			return serveShare(ctx, &o, settings, netip.AddrFrom4([4]byte{127, 0, 0, 1}), func(string) error { return nil })
		case member.View == "":
			return errors.New("name the view to join with --view")
		}
		gateway, err := remoteGateway(join, settings.Secret, ca)
		if err != nil {
			return err
		}
		self, err := faceGateway(ctx, gateway, &settings.Listen, &settings.Allow, settings.Log)
		if err != nil {
			return err
		}
		host, _ := os.Hostname() // the gateway refuses an empty name
		return serveShare(ctx, &o, settings, self, func(url string) error {
			member.URL, member.Name = url, cmp.Or(member.Name, host)
			if err := gateway.AwaitJoinView(ctx, member, settings.Log); err != nil {
				return err
			}
			settings.Log.Info("joined the view", "view", member.View, "name", member.Name)
			return nil
		})
	}
	return cmd
}

// serveShare serves until ctx ends, or announce fails. A share on every address names itself by self.
func serveShare(ctx context.Context, o *output, settings share.Config, self netip.Addr, announce func(url string) error) error {
	server, err := share.Start(ctx, settings)
	if err != nil {
		return err
	}
	if at := server.Addr().Addr(); !at.IsUnspecified() {
		self = at
	}
	if !server.Addr().Addr().IsLoopback() && len(settings.Allow) == 0 {
		settings.Log.Warn("only loopback clients are admitted; name others with --allow")
	}
	type started struct {
		URL   string `json:"url"`
		Mount string `json:"mount"`
	}
	host, port := self.String(), server.Addr().Port()
	url := backend.Address{Host: host, Path: "/", NFSPort: port, MountPort: port}.String()
	if self.Is6() {
		host = "[" + host + "]"
	}
	mount := fmt.Sprintf("mount -t nfs -o ro,vers=3,tcp,nolock,port=%d,mountport=%[1]d %s:/ /mnt", port, host)
	if err = show(o, started{url, mount}, func(s started) { o.line("%s\n%s", s.URL, s.Mount) }); err == nil {
		err = announce(url)
	}
	if err == nil {
		select {
		case <-ctx.Done():
		case <-server.Stopped():
		}
	}
	return errors.Join(err, server.Close())
}
