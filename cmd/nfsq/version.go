package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// build is what the Go tool has stamped on the binary.
type build struct {
	Version  string `json:"version"` // in a git checkout: the tag, or else the commit's time and hash
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func buildOf(info *debug.BuildInfo, stamped bool) build {
	b := build{Version: "(devel)", Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	if stamped && info.Main.Version != "" {
		b.Version = info.Main.Version
	}
	return b
}

func thisBuild() build { return buildOf(debug.ReadBuildInfo()) }

func (b build) String() string { return fmt.Sprint(b.Version, " ", b.Go, " ", b.Platform) }

func versionCommand() *cobra.Command {
	var o output
	cmd := &cobra.Command{Use: "version", Short: "Print the version of this binary", Example: "  nfsq version", Args: arguments(0, 0)}
	cmd.Flags().BoolVar(&o.json, "json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		o.out = cmd.OutOrStdout()
		return show(&o, thisBuild(), func(b build) { o.line("nfsq %s", b) })
	}
	return cmd
}
