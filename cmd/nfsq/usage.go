package main

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/safetext"
)

// checkFlags refuses an empty value where the default would be another pool: it comes from a script's unset variable.
func checkFlags(cmd *cobra.Command, _ []string) error {
	for _, name := range []string{"data", "gateway", "config"} {
		if flag := cmd.Flags().Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
			return fmt.Errorf("--%s is empty; give it a value, or leave it out", name)
		}
	}
	if err := cmd.ValidateFlagGroups(); err != nil {
		return cmd.FlagErrorFunc()(cmd, err)
	}
	return nil
}

var lineBreaks = regexp.MustCompile(`\s*\n\s*`)

// errorLine words a command's failure as one line. Spaces in a file's name stay as they are.
func errorLine(cmd *cobra.Command, err error) string {
	text := lineBreaks.ReplaceAllString(strings.TrimSpace(err.Error()), " ")
	if strings.HasPrefix(text, "unknown command") { // cobra has no typed errors
		text += fmt.Sprintf("; see `%s --help`", cmd.CommandPath())
	}
	return safetext.Line("nfsq: " + text)
}
