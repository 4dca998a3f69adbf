package main

import (
	"github.com/spf13/cobra"

	"nfsquared/internal/config"
)

func configCommand() *cobra.Command {
	var o output
	check := &cobra.Command{
		Use: "check FILE", Short: "Check a configuration file, and show what it sets", Args: arguments(1, 1),
		Long: "Check the keys and values of a file for `nfsq serve --config`, and the files that it names.\n" +
			"It contacts no server, and needs no gateway.",
		Example: "  nfsq config check /etc/nfsq/nfsq.toml",
	}
	check.Flags().BoolVar(&o.json, "json", false, "print JSON")
	check.RunE = func(cmd *cobra.Command, args []string) error {
		settings, err := config.Check(args[0])
		if err != nil {
			return err
		}
		type checked struct {
			Settings []config.Setting `json:"settings"`
		}
		o.out = cmd.OutOrStdout()
		return show(&o, checked{settings.Given()}, func(c checked) {
			var rows [][]string
			for _, s := range c.Settings {
				rows = append(rows, []string{s.Key, s.Value})
			}
			o.table(rows)
			o.line("The file is valid.")
		})
	}
	return parent("config", "Check a configuration file", check)
}
