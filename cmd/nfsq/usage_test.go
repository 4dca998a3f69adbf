package main

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestOddCommandLinesGetTheirCure(t *testing.T) {
	t.Chdir(t.TempDir())
	for want, args := range map[string][]string{
		"--data is empty; give it a value":    {"status", "--data", ""},
		"--gateway is empty; give it a value": {"volume", "ls", "--gateway", ""},
		"--config is empty; give it a value":  {"serve", "--config", "", "--allow", "("},
		"argument 2 is empty; the usage is":   {"get", "/pool/a", ""},
		"status; see `nfsq --help`":           {"stauts"},
		"; see `nfsq volume --help`":          {"volume", "bogus"},
		"; see `nfsq completion --help`":      {"completion", "bsh"},
		"; see `nfsq status --help`":          {"status", "--data", "a", "--gateway", "b"},
	} {
		root := newRoot()
		root.SetArgs(args)
		cmd, err := root.ExecuteContextC(t.Context())
		if err == nil {
			t.Errorf("%q is accepted", args)
		} else if got := errorLine(cmd, err); !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %q", args, got, want)
		}
	}
}

func TestErrorsAreOneLineAndKeepNames(t *testing.T) {
	err := errors.Join(fmt.Errorf("%s: gone", "/pool/two  spaces"), errors.New("and more"))
	if got, want := errorLine(newRoot(), err), "nfsq: /pool/two  spaces: gone and more"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// An example must be a command line that parses, so that a renamed flag cannot leave one behind.
func TestEveryCommandHasExamplesThatParse(t *testing.T) {
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for _, line := range exampleLine.FindAllStringSubmatch(strings.ReplaceAll(cmd.Example, "\\\n", " "), -1) {
			found, args, err := newRoot().Find(shellWords(line[1]))
			if err == nil {
				err = found.ParseFlags(args)
			}
			if err = cmp.Or(err, found.ValidateArgs(found.Flags().Args())); err != nil {
				t.Errorf("%s: %v", line[0], err)
			}
		}
		for _, sub := range cmd.Commands() {
			check(sub)
		}
	}
	check(newRoot())
}

var exampleLine = regexp.MustCompile(`(?:^|\s)nfsq ([^\n|<>#;]*)`)

func shellWords(line string) (words []string) {
	for _, word := range regexp.MustCompile(`'[^']*'|\S+`).FindAllString(line, -1) {
		words = append(words, strings.Trim(word, "'"))
	}
	return words
}
