package main

import (
	"errors"
	"fmt"
	"strings"
	"testing"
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
