package main

import (
	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
)

func upgradeCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use:   "upgrade",
		Short: "Raise the pool to the newest stored format",
		Long: "Raise the pool to the newest stored format, which newer features need. Clients go on working.\n" +
			"It changes each partition's label and no other file. Afterwards an older nfsq refuses the pool, and there is no way back.",
		Example: "  nfsq upgrade",
		Args:    arguments(0, 0),
	}, func(s *session) error {
		return ask(s, admin.Upgrade, admin.None{}, func(u admin.Upgraded) {
			if u.From == u.To {
				s.line("The pool has format %d already, which is the newest.", u.To)
			} else {
				s.line("The pool had format %d, and now has format %d.", u.From, u.To)
			}
		})
	})
}
