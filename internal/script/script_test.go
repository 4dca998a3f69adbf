package script_test

import (
	"encoding/binary"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode/utf16"

	"nfsquared/internal/script"
	"nfsquared/placement"
	"nfsquared/xref"
)

var (
	report = placement.File{
		Name: "r.pdf", Path: "/pool/r.pdf", Kind: xref.File, UID: 4e9, GID: 20, Client: netip.MustParseAddr("::ffff:192.0.2.7"),
		Site: "oslo", Size: 1 << 63, Age: time.Hour, Idle: 1500 * time.Millisecond, Parent: "c",
	}
	abc = []placement.Partition{
		{Name: "a", Free: 1, Capacity: 2, Load: 0.5, Labels: map[string]string{"site": "oslo", "disk": "ssd"}},
		{Name: "b", Free: 9, Load: 3},
		{Name: "c", Free: 5, Load: 2},
	}
)

// withBody returns a script in which the body of place starts on line 2.
func withBody(body string) string {
	return "def place(file, partitions):\n  " + strings.ReplaceAll(body, "\n", "\n  ") + "\n"
}

func compile(t testing.TB, source string) *script.Policy {
	t.Helper()
	policy, err := script.Compile("p.star", []byte(source))
	if err != nil {
		t.Fatal(err)
	}
	return policy
}

// wantError checks that err starts with at and holds cause.
func wantError(t *testing.T, err error, at, cause string) {
	t.Helper()
	if err == nil || !strings.HasPrefix(err.Error(), at) || !strings.Contains(err.Error(), cause) {
		t.Errorf("got %v; want an error at %q with %q", err, at, cause)
	}
}

// wantValue checks how the value of an expression prints, after some statements.
func wantValue(t *testing.T, f placement.File, statements, expression, want string) {
	t.Helper()
	_, err := compile(t, withBody(statements+"\nfail("+expression+")")).Place(f, abc)
	if err == nil || !strings.HasSuffix(err.Error(), ": fail: "+want) {
		t.Errorf("%s: got %v, want %s", expression, err, want)
	}
}

func TestWhatAScriptSees(t *testing.T) {
	for expression, want := range map[string]string{
		"file.name, file.path, file.kind":             "r.pdf /pool/r.pdf file",
		"file.uid, file.gid, file.size":               "4000000000 20 9223372036854775808",
		"file.client, file.site, file.parent":         "192.0.2.7 oslo c",
		"file.age, file.idle":                         "3600 1",
		"p.name, p.free, p.capacity, p.load":          "a 1 2 0.5",
		"p.labels, partitions[1].labels":              `{"disk": "ssd", "site": "oslo"} {}`,
		"KiB, MiB, GiB, TiB, MINUTE, HOUR, DAY":       "1024 1048576 1073741824 1099511627776 60 3600 86400",
		"file, partitions[:1], layout(p)":             `file("r.pdf") [partition("a")] layout("a")`,
		"nearest(file, partitions) == p, p in [file]": "True False",
		"{p: 1}[nearest(file, partitions)], p != p":   "1 False",
		"[len(dir(v)) for v in (file, p)]":            "[12, 5]",
		"all([hasattr(file, n) for n in dir(file)])":  "True",
	} {
		wantValue(t, report, "p = partitions[0]", expression, want)
	}
	wantValue(t, placement.File{Current: "b"}, "", "[file.client, file.current]", `["", "b"]`)
}

func TestLoadIsAFieldThoughAKeyword(t *testing.T) {
	const statements = `p = partitions[0] # it's the first
a = ["#.load", p.load, '\'.load', r"\".load", p. load]
b = """ " .load
""".strip() + str(p.load) + ''' ' .load'''`
	wantValue(t, report, statements, "a, b", `["#.load", 0.5, "'.load", "\\\".load", 0.5] " .load0.5 ' .load`)
}

func TestResults(t *testing.T) {
	const why = "chosen by p.star"
	for expression, want := range map[string]placement.Choice{
		"None":                    {},
		"most_free(file, [])":     {},
		"partitions[1]":           {Partition: "b", Why: why},
		"'c'":                     {Partition: "c", Why: why},
		"layout('b', width=None)": {Partition: "b", Why: why},

		"layout(partitions[0], copies=2, stripe=1*MiB, width=3)": {Partition: "a", Why: why, Copies: 2, StripeUnit: 1 << 20, StripeWidth: 3},
		"layout(most_free(file, partitions), copies=2)":          {Partition: "b", Why: why + ": it has the most free space", Copies: 2},
	} {
		if got, err := compile(t, withBody("return "+expression)).Place(report, abc); err != nil || got != want {
			t.Errorf("%s: got %+v, %v; want %+v", expression, got, err, want)
		}
	}
}

func TestBuiltinPolicies(t *testing.T) {
	for expression, want := range map[string]string{
		"weighted_free(file, partitions[2:])":             "ccc",
		"round_robin(file, partitions[1:])":               "bcb",
		"most_free(file, (partitions[0], partitions[2]))": "ccc",
		"least_loaded(file, partitions=partitions[1:])":   "ccc",
		"parent(file, partitions)":                        "ccc",
		"nearest(file, partitions)":                       "aaa",
	} {
		policy, got := compile(t, withBody("return "+expression)), ""
		for range want {
			choice, err := policy.Place(report, abc)
			if err != nil {
				t.Fatal(err)
			}
			got += choice.Partition
		}
		if got != want {
			t.Errorf("%s chose %s, want %s", expression, got, want)
		}
	}
}

func TestCompileErrors(t *testing.T) {
	for _, c := range []struct{ source, at, cause string }{
		{"\ndef place(file, partitions)\n  pass", "p.star:", "want ':'"},
		{"\n\nx = = 1", "p.star:3:", "got '='"},
		{withBody("return mostfree(file, partitions)"), "p.star:2:10:", "undefined: mostfree"},
		{"\nload('other.star', 'x')", "p.star:2:", "load is not available"},
		{"def f():\n  return 1 // 0\nx = f()", "p.star:2:", "division by zero"},
		{"", "p.star: ", "def place(file, partitions)"},
		{"place = 3", "p.star: ", "no function place"},
		{"\ndef place(file): pass", "p.star:2:", "two arguments"},
		{"def place(a, b, c): pass", "p.star:1:", "two arguments"},
		{"def place(a, *, b): pass", "p.star:1:", "two arguments"},
		{"\n# caf\xe9\n", "p.star: ", "line 2"},
		{strings.Repeat("#", 1<<20), "p.star: ", "a script may have"},
		{"x = " + strings.Repeat("(", 200_000), "p.star:1:", ""},
	} {
		_, err := script.Compile("p.star", []byte(c.source))
		wantError(t, err, c.at, c.cause)
	}
	for _, parameters := range []string{"a, b=1, c=2", "*args", "a, b, *, c=1, **more"} {
		if _, err := compile(t, "def place("+parameters+"): pass").Place(report, abc); err != nil {
			t.Error(err)
		}
	}
}

func TestRunErrors(t *testing.T) {
	for _, c := range []struct{ body, at, cause string }{
		{"return file.owner", "p.star:2:", "no .owner field"},
		{"pass\nreturn partitions[7]", "p.star:3:", "out of range"},
		{"return 7", "p.star:1:", "type int; return a partition"},
		{"return 'z'", "p.star:1:", `"z", which is not among partitions`},
		{"return ''", "p.star:1:", "not among partitions"},
		{"return max(partitions)", "p.star:2:", "no order"},
		{"return most_free(partitions, file)", "p.star:2:", "got list, want file"},
		{"return most_free(file, ['a'])", "p.star:2:", "type string"},
		{"return layout(None)", "p.star:2:", "want a partition"},
		{"return layout('a', copies=-1)", "p.star:2:", "negative"},
		{"return layout('a', stripe='1M')", "p.star:2:", "want int"},
		{"return place(file, partitions)", "p.star:", "recursively"},
		{"partitions[0].labels['site'] = 'x'", "p.star:2:", "frozen"},
		{"SEEN.append(file)", "p.star:2:", "frozen"},
		{`fail("\x1b[2J\n")`, "p.star:2:", `"fail: \x1b[2J\n"`},
		{"fail('x' * 9999)", "p.star:2:", "xxx..."},
	} {
		choice, err := compile(t, withBody(c.body)+"SEEN = []").Place(report, abc)
		if wantError(t, err, c.at, c.cause); choice != (placement.Choice{}) {
			t.Errorf("%s failed, yet chose %+v", c.body, choice)
		}
	}
}

func TestEncodings(t *testing.T) {
	windows := "\ufeff" + strings.ReplaceAll(withBody("if file.name == 'é':\n  return 'b'\nfail()"), "\n", "\r\n")
	sources := []string{windows}
	for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
		var source []byte
		for _, unit := range utf16.Encode([]rune(windows)) {
			source = order.AppendUint16(source, unit)
		}
		sources = append(sources, string(source))
	}
	for _, source := range sources {
		policy := compile(t, source)
		if choice, err := policy.Place(placement.File{Name: "é"}, abc); err != nil || choice.Partition != "b" {
			t.Errorf("%q: got %+v, %v", source, choice, err)
		}
		_, err := policy.Place(report, abc)
		wantError(t, err, "p.star:4:", "fail")
	}
}

func TestConcurrentCallsDoNotMeet(t *testing.T) {
	policy := compile(t, "ORDER = [0, 1, 2]\n"+withBody(`round_robin(file, partitions).labels
while file.uid == 3:
  pass
return [partitions.pop() for _ in ORDER][2 - file.uid]`))
	var wg sync.WaitGroup
	for uid := range uint32(3) {
		wg.Go(func() {
			for range 200 {
				if choice, err := policy.Place(placement.File{UID: uid}, abc); err != nil || choice.Partition != abc[uid].Name {
					t.Errorf("uid %d got %+v, %v", uid, choice, err)
				}
			}
		})
	}
	_, err := policy.Place(placement.File{UID: 3}, abc)
	wantError(t, err, "p.star:", "cut off")
	wg.Wait()
}
