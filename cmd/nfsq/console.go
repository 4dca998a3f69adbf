package main

import (
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
)

func consoleCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use: "console", Short: "Print a link that signs a browser in to the web console",
		Long:    "Print a link that signs a browser in to the web console. It works once, within ten minutes.",
		Example: "  nfsq console\n  xdg-open \"$(nfsq console)\"", Args: arguments(0, 0),
	}, func(s *session) error {
		link, err := s.gateway.Link(s.ctx)
		if err != nil {
			return err
		}
		return show(&s.output, link, func(link admin.Link) { s.line("%s", link.URL) })
	})
}

var needsNoQuotes = regexp.MustCompile(`^[\w./-]+$`)

// consoleCommandLine returns what to type for a link to the gateway in a data directory.
func consoleCommandLine(data string) string {
	if data == "" {
		return "nfsq console"
	}
	if !needsNoQuotes.MatchString(data) {
		data = "'" + strings.ReplaceAll(data, "'", `'\''`) + "'"
	}
	return "nfsq console --data " + data
}
