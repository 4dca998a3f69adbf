package share

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

func mustOpen(t *testing.T, r *rig) *view.Place {
	root, err := r.server.shape.open(t.Context())
	must(t, err)
	return root
}

func TestASpecShapesTheExport(t *testing.T) {
	dir := fill(t, t.TempDir(), "usr/bin/ls", "opt/bin/ls", "etc/hosts", "etc/shadow")
	must(t, os.Symlink("usr/bin", filepath.Join(dir, "bin")))
	t.Setenv("EXTRA", "/opt/bin")
	r := newRig(t, Config{Dir: dir, Spec: specFile(t, `
root = graft(extend(prune(local("/etc"), "shadow"), "etc"), merge([local("/bin"), local(getenv("EXTRA"))], group), "bin")
root = graft(root, local("etc/hosts"), "one")
`)})
	want(t, "root", r.names(r.root), "bin etc one")
	want(t, "pruned", r.names(r.find("etc").Handle), "hosts")
	want(t, "by name", r.find("etc/shadow").Status, nfs3.ErrNoEnt)
	want(t, "a group", view.IsGroup(r.find("bin/ls").Attr.Value), true)
	want(t, "members", r.cat("bin/ls/0")+" "+r.cat("bin/ls/1"), "usr/bin/ls opt/bin/ls")
	want(t, "a single file", r.cat("one/hosts"), "etc/hosts")
}

func TestASpecThatInspectsFollowsChanges(t *testing.T) {
	dir := fill(t, t.TempDir(), "second/f")
	r := newRig(t, Config{Spec: specFile(t, fmt.Sprintf(`root = local("%s/first") or local("%[1]s/second")`, dir))})
	want(t, "at first", r.cat("f"), "second/f")
	fill(t, dir, "first/f")
	eventually(t, "the new choice", func() bool { return r.cat("f") == "first/f" })
}

func TestBadInputIsRefused(t *testing.T) {
	dir := fill(t, t.TempDir(), "file")
	must(t, os.Symlink(t.TempDir(), filepath.Join(dir, "out")))
	must(t, os.Symlink("loop", filepath.Join(dir, "loop")))
	must(t, os.Symlink(".", filepath.Join(dir, "planted")))
	with := func(text string) Config { return Config{Dir: dir, Spec: specFile(t, text)} }
	cases := map[string]Config{
		"no such file":          {Dir: filepath.Join(dir, "missing")},
		"not a directory":       {Dir: filepath.Join(dir, "file")},
		"cannot read the spec":  {Spec: filepath.Join(dir, "missing")},
		"spec.star:2":           with("\nroot = pool('/pool')"),
		`"out" leads out`:       with("root = local('out')"),
		`"/.." leads out`:       with("root = local('/..')"),
		"too many levels":       with("root = local('loop')"),
		"the path is empty":     with("root = local('')"),
		"that does not exist":   with("root = local('missing')"),
		"--listen takes HOST:P": {Dir: dir, Listen: "nonsense"},
	}
	if os.Geteuid() == 0 {
		must(t, os.Lchown(filepath.Join(dir, "planted"), 1234, 1234))
		cases["symlink of uid 1234"] = with("root = local('planted')")
	}
	for says, config := range cases {
		if _, err := Start(t.Context(), config); !strings.Contains(fmt.Sprint(err), says) {
			t.Errorf("got %v, want %q", err, says)
		}
	}
}
