// Command nfsq runs and operates a pool: one file system over many NFS servers.
package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	if cmd, err := newRoot().ExecuteContextC(ctx); err != nil {
		fmt.Fprintln(os.Stderr, errorLine(cmd, err))
		os.Exit(1)
	}
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "nfsq",
		Short:         "One file system over the NFS servers that you already have",
		Example:       "  nfsq serve\n  nfsq put photos /pool\n  nfsq status",
		Version:       thisBuild().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentPreRunE = checkFlags
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	cobra.EnableCommandSorting = false
	group("Servers", serveCommand(), partitionCommand(), shareCommand(), configCommand())
	group("Exports", volumeCommand(), viewCommand())
	group("Files", lsCommand(), catCommand(), getCommand(), putCommand(), groupCommand())
	group("Guaranteed space", mkallocCommand(), lsallocCommand())
	group("Looking inside", statusCommand(), consoleCommand(), whereCommand(), dumpCommand(), locksCommand(), tokenCommand())
	group("Growing and shrinking", doctorCommand(), addCommand(), setCommand(), drainCommand(), adoptCommand())
	group("Placing files", policyCommand(), layoutCommand(), moveCommand(), rebalanceCommand())
	group("Upkeep", scrubCommand(), fsckCommand(), rescueCommand(), upgradeCommand(), jobsCommand())
	root.AddCommand(versionCommand())
	addCompletion(root)
	root.SetVersionTemplate("nfsq {{.Version}}\n")
	return root
}

// arguments accepts from least to most of them, and else shows the usage line. A most of -1 is no limit.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || most >= 0 && len(args) > most {
			return fmt.Errorf("wrong number of arguments; the usage is: %s", cmd.UseLine())
		}
		if i := slices.Index(args, ""); i >= 0 {
			return fmt.Errorf("argument %d is empty; the usage is: %s", i+1, cmd.UseLine())
		}
		return nil
	}
}

func showHelp(cmd *cobra.Command, _ []string) error { return cmd.Help() }

func newLogger() *slog.Logger { return slog.New(slog.NewTextHandler(os.Stderr, nil)) }
