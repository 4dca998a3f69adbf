package main

import (
	"runtime"
	"runtime/debug"
	"strings"
	"testing"

	"nfsquared/internal/stored/storedtest"
)

func TestVersionComesFromTheBuild(t *testing.T) {
	if got := buildOf(&debug.BuildInfo{Main: debug.Module{Version: "v1.2.3"}}, true).Version; got != "v1.2.3" {
		t.Errorf("a build of v1.2.3 calls itself %s", got)
	}
	info, _ := debug.ReadBuildInfo()
	line := info.Main.Version + " " + info.GoVersion + " " + runtime.GOOS + "/" + runtime.GOARCH + "\n"
	for args, want := range map[string]string{
		"version": "nfsq " + line, "--version": "nfsq " + line, "version --json": `"go": "` + info.GoVersion + `"`,
	} {
		var out strings.Builder
		root := newRoot()
		root.SetArgs(strings.Fields(args))
		root.SetOut(&out)
		if storedtest.Must(t, root.ExecuteContext(t.Context())); !strings.Contains(out.String(), want) {
			t.Errorf("nfsq %s prints %q, want %q", args, &out, want)
		}
	}
}
