package main

import (
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/safetext"
)

func viewCommand() *cobra.Command {
	return parent("view", "Compose an export from the pool and other NFS servers",
		addViewCommand(), listViewsCommand(), treeCommand(), removeViewCommand())
}

// specFlags adds --env, and returns what reads a spec with it.
func specFlags(cmd *cobra.Command) func(file string) (admin.ViewSpec, error) {
	env := cmd.Flags().StringArray("env", nil, "a `NAME=VALUE` for the spec's getenv; repeat for each")
	return func(file string) (admin.ViewSpec, error) {
		spec := admin.ViewSpec{File: filepath.Base(file), Env: map[string]string{}}
		for _, given := range *env {
			name, value, ok := strings.Cut(given, "=")
			if !ok || name == "" {
				return spec, fmt.Errorf("--env: write NAME=VALUE, not %q", given)
			}
			spec.Env[name] = value
		}
		source, err := readScript(file)
		if err != nil {
			return spec, err
		}
		if spec.Source, err = safetext.Decode(source); err != nil {
			return spec, fmt.Errorf("%s: %w", file, err)
		}
		return spec, nil
	}
}

func addViewCommand() *cobra.Command {
	var args admin.AddViewArgs
	cmd := &cobra.Command{
		Use: "add NAME FILE.star", Short: "Make a view, which clients mount as /NAME", Args: arguments(2, 2),
		Long: "Make a view, which clients mount as /NAME. The spec is stored with the pool, and nothing is copied.\n" +
			"`nfsq volume set NAME --allow RULE` changes its rules later.",
		Example: "  nfsq view add global sites.star --allow '192.0.2.0/24(rw)'\n  nfsq view add global sites.star --replace",
	}
	cmd.Flags().StringArrayVar(&args.Allow, "allow", nil, "a `RULE` as in exports(5); repeat for each (default: the gateway's)")
	cmd.Flags().BoolVar(&args.Replace, "replace", false, "give the view a new spec if it exists; clients stay mounted, but their open files go stale")
	read := specFlags(cmd)
	return withGateway(cmd, func(s *session) (err error) {
		if args.ViewSpec, err = read(s.args[1]); err != nil {
			return err
		}
		args.Name = s.args[0]
		return ask(s, admin.AddView, args, func(v admin.View) { s.views(v) })
	})
}

func listViewsCommand() *cobra.Command {
	return withGateway(&cobra.Command{
		Use: "ls [NAME]", Short: "List the views, or one's spec and joined sources", Args: arguments(0, 1),
		Example: "  nfsq view ls\n  nfsq view ls hosts",
	}, func(s *session) error {
		all, err := admin.ListViews.Call(s.ctx, s.gateway, admin.None{})
		if err != nil {
			return err
		}
		if len(s.args) == 0 {
			return show(&s.output, all, func(all admin.Views) { s.views(all.Views...) })
		}
		for _, v := range all.Views {
			if v.Name == strings.Trim(s.args[0], "/") {
				return show(&s.output, v, s.viewInFull)
			}
		}
		return fmt.Errorf("there is no view %q; `nfsq view ls` lists them", s.args[0])
	})
}

func removeViewCommand() *cobra.Command {
	var args admin.RemoveViewArgs
	cmd := &cobra.Command{
		Use: "rm NAME", Short: "Remove a view, or a source that has joined it; no file is touched", Args: arguments(1, 1),
		Example: "  nfsq view rm global\n  nfsq view rm hosts --source node17",
	}
	cmd.Flags().StringVar(&args.Source, "source", "", "remove only the joined source of this `NAME`")
	return withGateway(cmd, func(s *session) error {
		if args.Name = s.args[0]; args.Source == "" && cmd.Flags().Changed("source") {
			return errors.New("--source is empty; name one, or leave it out to remove the view")
		}
		return ask(s, admin.RemoveView, args, func(v admin.View) {
			if args.Source == "" {
				s.line("Removed the view %s.", "/"+v.Name)
			} else {
				s.line("Removed %s from %s.", args.Source, "/"+v.Name)
			}
		})
	})
}

func treeCommand() *cobra.Command {
	var args admin.PreviewArgs
	cmd := &cobra.Command{
		Use: "tree FILE.star|NAME", Short: "Show the tree that a spec would give, or that a view has", Args: arguments(1, 1),
		Example: "  nfsq view tree sites.star --depth 2\n  nfsq view tree /hosts",
	}
	cmd.Flags().IntVar(&args.Depth, "depth", 0, "go down only this many levels")
	cmd.Flags().IntVar(&args.Limit, "limit", 1000, "stop after this many names")
	read := specFlags(cmd)
	return withGateway(cmd, func(s *session) (err error) {
		if namesView(s.args[0]) {
			args.Name = s.args[0]
		} else if args.ViewSpec, err = read(s.args[0]); err != nil {
			return err
		}
		tree, err := admin.PreviewView.Call(s.ctx, s.gateway, args)
		if err == nil {
			err = show(&s.output, tree, s.tree)
		}
		for _, e := range tree.Entries {
			if err == nil && e.Error != "" {
				err = fmt.Errorf("the tree is not complete: %s: %s", e.Path, safetext.Line(e.Error))
			}
		}
		return err
	})
}

// namesView takes NAME and /NAME for a view, unless there is such a file or it ends in .star.
func namesView(arg string) bool {
	name := strings.Trim(arg, "/")
	_, err := readScript(arg)
	return err != nil && name != "" && !strings.Contains(name, "/") && !strings.HasSuffix(name, ".star")
}

func (o *output) views(all ...admin.View) {
	rows := [][]string{{"VIEW", "SPEC", "JOINED", "RULES"}}
	for _, v := range all {
		rules := strings.Join(v.Allow, " ")
		if !v.OwnRules {
			rules = "the gateway's: " + rules
		}
		rows = append(rows, []string{"/" + v.Name, v.File, strconv.Itoa(len(v.Joined)), rules})
	}
	o.table(rows)
	for _, v := range all {
		for _, warning := range v.Warnings {
			o.line("Warning: %s", warning)
		}
	}
}

func (o *output) viewInFull(v admin.View) {
	o.views(v)
	if len(v.Joined) > 0 {
		rows := [][]string{{"SOURCE", "URL"}}
		for _, source := range v.Joined {
			rows = append(rows, []string{source.Name, source.URL})
		}
		o.line("")
		o.table(rows)
	}
	o.line("")
	for line := range strings.Lines(v.Source) {
		o.line("%s", strings.ReplaceAll(strings.TrimRight(line, "\r\n"), "\t", "    "))
	}
}

// tree names a source where it begins.
func (o *output) tree(p admin.Preview) {
	rows, sourceOf := [][]string{{"NAME", "SIZE", "FROM"}}, map[string]string{}
	for _, e := range p.Entries {
		at := string(e.Path)
		row := []string{strings.Repeat("  ", strings.Count(at, "/")) + path.Base(at), "", ""}
		switch {
		case at == "/":
			row[0] = at
		case e.Kind == "dir" || e.Kind == "group":
			row[0] += "/"
		case e.Kind != "unknown":
			row[1] = size(e.Size)
		}
		switch sourceOf[at] = e.Source; {
		case e.Error != "":
			row[2] = "failed: " + e.Error
		case e.Kind == "group":
			row[2] = "a group"
		case e.Source == "":
			row[2] = "composed"
		case at == "/" || sourceOf[path.Dir(at)] == "":
			row[2] = e.Source
		}
		rows = append(rows, row)
	}
	if o.table(rows); p.Truncated {
		o.line("There is more; give a --depth, or a larger --limit.")
	}
}
