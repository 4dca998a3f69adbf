package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"nfsquared/internal/admin"
	"nfsquared/internal/config"
	"nfsquared/internal/pool"
)

func traitFlags(flags *pflag.FlagSet, traits *pool.Traits) {
	flags.StringVar(&traits.Name, "name", "", "the partition's `NAME`")
	flags.Func("label", "a `KEY=VALUE` for policies to go by; repeat for each; KEY= removes one", func(text string) error {
		key, value, ok := strings.Cut(text, "=")
		if !ok {
			return errors.New("a label looks like zone=east")
		}
		if traits.Labels == nil {
			traits.Labels = map[string]string{}
		}
		traits.Labels[key] = value
		return nil
	})
	flags.Func("capacity", "the `SIZE` that the pool may use there; 0 is what the server has", func(text string) error {
		capacity, err := config.ParseSize(text)
		traits.Capacity = new(uint64(capacity))
		return err
	})
}

func addCommand() *cobra.Command {
	var args admin.AddArgs
	cmd := withGateway(&cobra.Command{
		Use: "add URL", Short: "Add a stock NFS server's export to the pool",
		Example: "  nfsq add nas3:/export --name nas3 --label zone=east", Args: arguments(1, 1),
	}, func(s *session) error {
		args.URL = s.args[0]
		return ask(s, admin.Add, args, func(p admin.Partition) { s.partitions([]admin.Partition{p}) })
	})
	traitFlags(cmd.Flags(), &args.Traits)
	return cmd
}

func setCommand() *cobra.Command {
	var (
		args         admin.SetArgs
		open, closed bool
		restored     bool
	)
	cmd := withGateway(&cobra.Command{
		Use: "set NAME", Short: "Change a partition's name, labels, capacity or address, close it, or accept its restore",
		Example: "  nfsq set p2 --label role=video\n  nfsq set p2 --url nas2.example.com:/export\n  nfsq set p2 --close\n" +
			"  nfsq set p2 --accept-restore",
		Args: arguments(1, 1),
	}, func(s *session) error {
		if restored {
			return acceptRestore(s, admin.RestoreArgs{Partition: s.args[0], URL: args.URL})
		}
		if args.Partition = s.args[0]; open || closed {
			args.Open = &open
		}
		if args.Open == nil && args.URL == "" && args.Name == "" && args.Labels == nil && args.Capacity == nil {
			return fmt.Errorf("nothing is to be changed; see `nfsq set --help`")
		}
		return ask(s, admin.Set, args, func(p admin.Partition) { s.partitions([]admin.Partition{p}) })
	})
	traitFlags(cmd.Flags(), &args.Traits)
	cmd.Flags().StringVar(&args.URL, "url", "", "the `URL` where the same export is now")
	cmd.Flags().BoolVar(&closed, "close", false, "give it no new data; what it has stays")
	cmd.Flags().BoolVar(&open, "open", false, "give it new data again")
	cmd.Flags().BoolVar(&restored, "accept-restore", false, "use it as it is after a restore from a backup, check the pool, and list what was lost")
	cmd.MarkFlagsMutuallyExclusive("open", "close")
	for _, other := range []string{"open", "close", "name", "label", "capacity"} {
		cmd.MarkFlagsMutuallyExclusive("accept-restore", other)
	}
	return cmd
}
