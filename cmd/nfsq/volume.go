package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/config"
	"nfsquared/internal/volume"
)

func volumeCommand() *cobra.Command {
	return parent("volume", "Make exports with their own rules, policy and size",
		createVolumeCommand(),
		withGateway(&cobra.Command{
			Use: "ls", Short: "List the volumes and their rules", Example: "  nfsq volume ls", Args: arguments(0, 0),
		}, func(s *session) error {
			return ask(s, admin.ListVolumes, admin.None{}, func(all admin.Volumes) { s.volumes(all.Volumes...) })
		}),
		setVolumeCommand(), removeVolumeCommand())
}

// sizeFlag adds --size, and returns what reads it: nil if it was not given.
func sizeFlag(cmd *cobra.Command) func() *uint64 {
	var given config.Size
	cmd.Flags().Var(&given, "size", "limit the volume to this much, and guarantee it")
	cmd.Flags().Lookup("size").DefValue = ""
	return func() *uint64 {
		if !cmd.Flags().Changed("size") {
			return nil
		}
		return new(uint64(given))
	}
}

func createVolumeCommand() *cobra.Command {
	var args admin.CreateVolumeArgs
	cmd := &cobra.Command{
		Use: "create NAME", Short: "Make a volume, which clients mount as /NAME", Args: arguments(1, 1),
		Example: "  nfsq volume create home --allow '192.0.2.0/24(rw)' --size 500G",
	}
	cmd.Flags().StringArrayVar(&args.Allow, "allow", nil, "a `RULE` as in exports(5); repeat for each (default: the gateway's)")
	cmd.Flags().StringVar(&args.Policy, "policy", "", "the volume's policy: a `NAME` or FILE.star (default: the pool's)")
	size := sizeFlag(cmd)
	return withGateway(cmd, func(s *session) error {
		if args.Name, args.Size = s.args[0], size(); cmd.Flags().Changed("policy") {
			policy, err := readPolicy(args.Policy)
			if err != nil {
				return fmt.Errorf("--policy: %w", err)
			}
			args.Policy, args.Source = policy.Name, policy.Source
		}
		return ask(s, admin.CreateVolume, args, func(v admin.Volume) { s.volumes(v) })
	})
}

func setVolumeCommand() *cobra.Command {
	var args admin.SetVolumeArgs
	cmd := &cobra.Command{
		Use: "set NAME", Short: "Replace a volume's rules, or change its size", Args: arguments(1, 1),
		Long:    "Replace all of a volume's rules, or change its size. New rules hold at once, for mounted clients too.",
		Example: "  nfsq volume set home --allow '192.0.2.0/24(ro)' --allow '192.0.2.7(rw)'\n  nfsq volume set pool --default",
	}
	cmd.Flags().StringArrayVar(&args.Allow, "allow", nil, "a `RULE` as in exports(5); repeat for each")
	cmd.Flags().BoolVar(&args.Default, "default", false, "use the rules of the gateway's --allow again")
	size := sizeFlag(cmd)
	return withGateway(cmd, func(s *session) error {
		if args.Name, args.Size = s.args[0], size(); args.Default && len(args.Allow) > 0 {
			return errors.New("give --allow or --default, not both")
		}
		return ask(s, admin.SetVolume, args, func(v admin.Volume) { s.volumes(v) })
	})
}

func removeVolumeCommand() *cobra.Command {
	var args admin.RemoveVolumeArgs
	cmd := withJob(&cobra.Command{
		Use: "rm NAME", Short: "Remove a volume", Example: "  nfsq volume rm scratch --force", Args: arguments(1, 1),
	}, func(s *session) error {
		args.Name = s.args[0]
		_, err := runJob(s, admin.RemoveVolume, args, func(d volume.Deleted) {
			s.line("Removed %s, with %s in it.", "/"+strings.Trim(args.Name, "/"), count(d.Names, "name"))
		})
		return err
	})
	cmd.Flags().BoolVar(&args.Force, "force", false, "delete all that is in it; this cannot be undone")
	return cmd
}

func (o *output) volumes(all ...admin.Volume) {
	rows := [][]string{{"VOLUME", "SIZE", "USED", "POLICY", "RULES"}}
	for _, v := range all {
		row := []string{"/" + v.Name, "-", "-", v.Policy, strings.Join(v.Allow, " ")}
		if v.Size != 0 {
			row[1], row[2] = size(v.Size), size(v.Used)
		}
		if v.State != "exported" {
			row[4] = "none: it is being removed"
		} else if !v.OwnRules {
			row[4] = "the gateway's: " + row[4]
		}
		rows = append(rows, row)
	}
	o.table(rows)
}
