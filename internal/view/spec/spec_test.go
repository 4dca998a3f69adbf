package spec

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/memsource"
	"nfsquared/internal/view"
)

// host is a machine: its files, as path or path=size, and its variables, as NAME:value.
type host struct {
	*memsource.Source
	env    map[string]string
	joined []view.Member
}

func newHost(key, description string) *host {
	h, files := &host{env: map[string]string{}}, map[string]uint64{}
	for word := range strings.FieldsSeq(description) {
		if name, value, ok := strings.Cut(word, ":"); ok {
			h.env[name] = value
			continue
		}
		path, size, _ := strings.Cut(word, "=")
		var n uint64
		_, _ = fmt.Sscan(size, &n) // or it is 0
		files[path] = n
	}
	h.Source = memsource.New(key, files)
	return h
}

func (h *host) evaluate(t *testing.T, source string) (*Result, error) {
	open := func(text string) (*view.Tree, error) {
		p, err := view.ParsePath(text)
		return view.Subtree(view.Of(h), p), err
	}
	return Evaluate(t.Context(), "v.star", []byte(source), Options{
		Sources: map[string]func(string) (*view.Tree, error){"local": open, "pool": open, "nfs": open},
		Getenv:  func(name string) (string, bool) { value, ok := h.env[name]; return value, ok },
		Joined:  func() []view.Member { return h.joined },
	})
}

func (h *host) tree(t *testing.T, source string) *view.Tree {
	t.Helper()
	result, err := h.evaluate(t, source)
	if err != nil {
		t.Fatal(err)
	}
	return result.Root
}

// leaves lists the files and empty directories. A file that is not at its own path on host "" says where it is from.
func leaves(t *testing.T, tree *view.Tree) string {
	t.Helper()
	var (
		found []string
		visit func(*view.Place)
	)
	visit = func(p *view.Place) {
		children, err := p.List(t.Context())
		switch {
		case errors.Is(err, nfs3.ErrNotDir) && p.Source.Key()+p.Ref == p.Path():
			found = append(found, p.Path())
		case errors.Is(err, nfs3.ErrNotDir):
			found = append(found, p.Path()+"<"+p.Source.Key()+p.Ref)
		case err != nil:
			found = append(found, p.Path()+"!"+err.Error())
		case len(children) == 0:
			found = append(found, p.Path()+"/")
		}
		for _, child := range children {
			visit(child)
		}
	}
	root, err := view.Open(t.Context(), tree)
	if err != nil {
		t.Fatal(err)
	}
	visit(root)
	return strings.Join(found, " ")
}

const examples = "../../../examples/views"

func example(t *testing.T, name string) string {
	source, err := os.ReadFile(filepath.Join(examples, name+".star"))
	if err != nil {
		t.Fatal(err)
	}
	return string(source)
}

func TestExamples(t *testing.T) {
	const mounts = "mnt/old mnt/both srv/data/new srv/data/both"
	const sources = " /srv/data/both /srv/data/new"
	tested := []string{"hosts"}
	for _, c := range []struct {
		name  string
		hosts []string // several join hosts.star
		want  string
	}{
		{"mount", []string{mounts}, "/mnt/both</srv/data/both /mnt/new</srv/data/new" + sources},
		{"bind", []string{mounts}, "/data/both</srv/data/both /data/new</srv/data/new /mnt/both /mnt/old" + sources},
		{"union-over", []string{mounts}, "/mnt/both</srv/data/both /mnt/new</srv/data/new /mnt/old" + sources},
		{"union-under", []string{mounts}, "/mnt/both /mnt/new</srv/data/new /mnt/old" + sources},
		{"programs", []string{"usr/bin/ls usr/lib/libc"}, "/ls</usr/bin/ls"},
		{"scratch", []string{"tmp/a temp/b home/u/c HOME:/home/u"}, "/a</tmp/a"},
		{"scratch", []string{"temp/b home/u/c HOME:/home/u"}, "/b</temp/b"},
		{"scratch", []string{"home/u/c HOME:/home/u"}, "/c</home/u/c"},
		{"large-logs", []string{"var/log/small=4095 var/log/edge=4096 var/log/big=9000 var/log/dir/big=9000"}, "/big</var/log/big /edge</var/log/edge"},
		{"private", []string{"etc/shadow root/key sbin/init usr/sbin/sshd usr/bin/ls var/log/auth home/u"}, "/home/u /usr/bin/ls /var/"},
		{
			"versions", []string{"a/f a/D/g a/D/h b/f b/D/g b/E/i c/f c/D/j c/k"},
			"/D/g.0</a/D/g /D/g.1</b/D/g /D/h</a/D/h /D/j</c/D/j /E/i</b/E/i /f.0</a/f /f.1</b/f /f.2</c/f /k</c/k",
		},
		{"global", []string{"pool/w far/e EAST:/far"}, "/east/e</far/e /west/w</pool/w"},
		{
			"node", []string{"proc/meminfo proc/stat var/log/syslog", "proc/meminfo var/log/syslog", "proc/meminfo"},
			"/meminfo/n0<n0/proc/meminfo /meminfo/n1<n1/proc/meminfo /meminfo/n2<n2/proc/meminfo /syslog/n0<n0/var/log/syslog /syslog/n1<n1/var/log/syslog",
		},
		{
			"cloud", []string{
				"usr/bin/sh usr/lib/c usr/lib64/c OSTYPE:Linux MACHTYPE:x86", "usr/bin/sh usr/lib/c usr/lib64/c OSTYPE:Linux MACHTYPE:x86_64",
				"usr/bin/sh usr/lib64/m OSTYPE:Linux MACHTYPE:x86_64", "usr/bin/sh OSTYPE:Solaris MACHTYPE:sparc",
			},
			"/os/Linux/x86/bin/sh<n0/usr/bin/sh /os/Linux/x86/lib/c<n0/usr/lib/c /os/Linux/x86_64/bin/sh/n1<n1/usr/bin/sh /os/Linux/x86_64/bin/sh/n2<n2/usr/bin/sh " +
				"/os/Linux/x86_64/lib/c<n1/usr/lib64/c /os/Linux/x86_64/lib/m<n2/usr/lib64/m /os/Solaris/sparc/bin/sh<n3/usr/bin/sh",
		},
	} {
		tested = append(tested, c.name)
		gateway, source := newHost("", c.hosts[0]), example(t, c.name)
		if len(c.hosts) > 1 {
			for i, description := range c.hosts {
				name := fmt.Sprint("n", i)
				gateway.joined = append(gateway.joined, view.Member{Label: name, Tree: newHost(name, description).tree(t, source)})
			}
			source = example(t, "hosts")
		}
		if got := leaves(t, gateway.tree(t, source)); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", c.name, got, c.want)
		}
		if builtIn := strings.Replace(source, "], numbered)", "], rename)", 1); leaves(t, gateway.tree(t, builtIn)) != c.want {
			t.Errorf("%s differs from the built-in rename", c.name)
		}
	}
	files, _ := filepath.Glob(examples + "/*.star")
	for _, file := range files {
		if !slices.Contains(tested, strings.TrimSuffix(filepath.Base(file), ".star")) {
			t.Errorf("%s is not tested", file)
		}
	}
}

func TestLanguage(t *testing.T) {
	h := newHost("", "a/f=1 a/d/x b/f=2 b/d/y")
	const both = "\nroot = merge([local('/a'), local('/b')], f)"
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeffroot = local('/b/d')\r\n")) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for source, want := range map[string]string{
		string(wide): "/y</b/d/y",
		"\ufeffif True:\r\n\troot = local('/b/d')\r\n":                                    "/y</b/d/y",
		"t = subtree(local('/'), 'no')\nroot = empty() if t == None else t":               "/",
		"root = merge([local('/no'), local('/b/d')], overlay)":                            "/y</b/d/y",
		"root = walk(local('/'), 'a/f')":                                                  "/f</a/f",
		"root = extend(empty(), str([walk(local('/'), 'a/f/g'), stat(local('/'), 'z')]))": "/[None, None]/",
		"root = extend(empty(), '-'.join(list(local('/a')) + list(('t',))))":              "/d-f-t/",
		"root = merge({'x': local('/a'), 'y': local('/b')}, group)":                       "/d/x</a/d/x /d/y</b/d/y /f/x</a/f /f/y</b/f",
		"def f(p, vs): return max(vs, key=lambda v: stat(v).size)" + both:                 "/d/x</a/d/x /d/y</b/d/y /f</b/f",
		"def f(p, vs): return None if p == '/d' else group(p, vs)" + both:                 "/f/0</a/f /f/1</b/f",
		"def f(p, vs): return {name(vs[0]): vs[0], name(vs[1]) + '-old': vs[1]}" + both:   "/d/x</a/d/x /d-old/y</b/d/y /f</a/f /f-old</b/f",
		"def f(p, vs): return vs[0] if p == '/d' else 7" + both:                           `/d/x</a/d/x /d/y</b/d/y /f!v.star:1:1: f, for "/f": the result is of type int, and must be a tree, a dict of trees by name, or None`,
		"def f(p, vs): return vs[0] if p == '/d' else {'../x': vs[0]}" + both:             `/d/x</a/d/x /d/y</b/d/y /f!v.star:1:1: f, for "/f": the key "../x" must be a name of its own in the same directory`,
		"def f(p, vs): return vs[0] if p == '/d' else local('/')" + both:                  "/d/x</a/d/x /d/y</b/d/y /f!v.star:1:51: a conflict function cannot add a source; make it at the top level",
	} {
		if got := leaves(t, h.tree(t, source)); got != want {
			t.Errorf("%q:\n got %s\nwant %s", source, got, want)
		}
	}
}

func TestBadSpecs(t *testing.T) {
	h := newHost("", "a/f b/f")
	for source, want := range map[string]string{
		"":                                      "v.star:1:1: root is never set",
		"x = 1\ny = (":                          "v.star:2:6: got end of file",
		"\nroot = 7":                            "v.star:2:6: root is of type int",
		"root = walk(local('/'), 'no')":         "v.star:1:6: root is of type NoneType",
		"root = nonesuch()":                     "v.star:1:8: undefined: nonesuch",
		"load('x', 'y')":                        "v.star:1:6: load is not available",
		"root = subtree(empty(), 'a/../..')":    `v.star:1:15: subtree: for parameter path: the path "a/../.." has ".." in it`,
		"root = graft(empty(), 'a', 'b')":       `v.star:1:13: graft: for parameter branch: got string, want tree`,
		"root = merge([empty(), 1], overlay)":   "v.star:1:13: merge: member 1 is of type int",
		"root = merge({'a/b': empty()}, group)": `v.star:1:13: merge: the key "a/b" cannot name a file`,
		"root = merge([], lambda x: x)":         "v.star:1:13: merge: the conflict function must take two arguments",
		"while True: pass":                      "cut off after",
		"def f(): f()\nf()":                     "v.star:1:11: function f called recursively",
		"s = 'a' * MiB\ns.replace('a', s)":      "v.star:2:10: cut off: it builds too much data",
		"extend(empty(), 'a/' * MiB)":           "has over 4096 bytes",
		"p = 'a/' * 2000\n[prune(empty(), p) for _ in range(99999)]":     "cut off: it builds too much data",
		"overlay('a', ('a' * MiB).codepoints())":                         "must be a list",
		"x = [0] * GiB":                                                  "v.star:1:9: cut off: it builds too much data",
		"t = empty()\nfor _ in range(99):\n  t = merge([t, t], overlay)": "v.star:3:12: cut off: the tree is made of over",
	} {
		if _, err := h.evaluate(t, source); err == nil || !strings.HasPrefix(err.Error(), "v.star:") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %s", source, err, want)
		}
	}
	if _, err := Evaluate(t.Context(), "v.star", []byte("root = local('/')"), Options{}); err == nil || !strings.Contains(err.Error(), "only `nfsq share` has it") {
		t.Errorf("a source that was not given: %v", err)
	}
	looksIntoItself := "def f(p, vs): return walk(root, p)\nroot = merge([local('/a'), local('/b')], f)"
	if got := leaves(t, h.tree(t, looksIntoItself)); !strings.Contains(got, "/f!v.star:1:26") {
		t.Errorf("a conflict function that needs its own result gave %s", got)
	}
}

func TestOnlyInspectionsAskSources(t *testing.T) {
	h := newHost("", "a/f")
	h.Err = nfs3.ErrJukebox
	const lazy = "t = merge([subtree(local('/'), 'a'), prune(local('/'), 'b')], overlay)\nroot = t\n"
	if result, err := h.evaluate(t, lazy); err != nil || result.Inspected {
		t.Errorf("%+v, %v", result, err)
	}
	for _, look := range []string{"list(t)", "walk(t, 'f')", "stat(local('/a'))", "local('/a') == None", "x = not local('/a')", "x = 1 if local('/a') else 2"} {
		if _, err := h.evaluate(t, lazy+look); !errors.Is(err, nfs3.ErrJukebox) || IsFault(err) {
			t.Errorf("%s with a dead source: %v", look, err)
		}
	}
}
