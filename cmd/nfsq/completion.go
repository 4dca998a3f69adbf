package main

import (
	"context"
	"regexp"
	"slices"
	"strings"
	"time"

	"nfsquared/internal/admin"
	"nfsquared/internal/safetext"
	"nfsquared/internal/stored"
	"nfsquared/xref"

	"github.com/spf13/cobra"
)

// addCompletion adds cobra's command for the shells, with examples.
func addCompletion(root *cobra.Command) {
	examples := map[string]string{
		"bash":       "  source <(nfsq completion bash)",
		"zsh":        "  source <(nfsq completion zsh)",
		"fish":       "  nfsq completion fish | source",
		"powershell": "  nfsq completion powershell | Out-String | Invoke-Expression",
	}
	root.InitDefaultCompletionCmd()
	completion := root.Commands()[len(root.Commands())-1]
	completion.Short, completion.Example = "Print a script that completes commands in your shell", examples["bash"]
	completion.RunE = showHelp // without it, cobra passes over an unknown shell
	for _, shell := range completion.Commands() {
		shell.Example = examples[shell.Name()]
	}
}

const completionTimeout = 2 * time.Second

// complete offers what the command's usage line wants next: a path in the pool, or the name of a partition or a volume.
func (s *session) complete(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	var wanted string
	if usage := strings.Fields(cmd.Use)[1:]; len(args) < len(usage) {
		wanted = strings.Trim(usage[len(args)], "[]")
	}
	// With no gateway there is nothing to offer, and nowhere to say so.
	var offers []string
	switch {
	case wanted == "PATH" && strings.LastIndex(typed, "/") > 0:
		dir := typed[:strings.LastIndex(typed, "/")+1]
		// From the very start, the gateway would write a checkpoint in order to name the directory's files.
		page, _ := admin.Dump.Call(ctx, s.gateway, admin.DumpArgs{Path: safetext.Name(dir), After: stored.FirstCookie - 1})
		for _, e := range page.Entries {
			if e.Kind == xref.Directory.String() {
				e.Name += "/"
			}
			offers = append(offers, dir+string(e.Name))
		}
	case wanted == "PATH", wanted == "NAME" && cmd.Parent().Name() == "volume":
		list, _ := admin.ListVolumes.Call(ctx, s.gateway, admin.None{})
		for _, v := range list.Volumes {
			if wanted == "PATH" {
				v.Name = "/" + v.Name + "/"
			}
			offers = append(offers, v.Name)
		}
	case wanted == "NAME" && cmd.Parent() == cmd.Root():
		status, _ := admin.GetStatus.Call(ctx, s.gateway, admin.None{})
		for _, p := range status.Partitions {
			offers = append(offers, p.Name)
		}
	default:
		return nil, cobra.ShellCompDirectiveDefault
	}
	offers = slices.DeleteFunc(offers, func(offer string) bool { return !strings.HasPrefix(offer, typed) || !plainWord.MatchString(offer) })
	if len(offers) == 1 && strings.HasSuffix(offers[0], "/") {
		return offers, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
	return offers, cobra.ShellCompDirectiveNoFileComp
}

// plainWord is what no shell would act on. Any user of the pool chooses names, and the completion scripts expand them.
var plainWord = regexp.MustCompile(`^[\pL\pN/._+,@-]+$`)
