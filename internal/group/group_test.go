package group

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/transfer"
	"nfsquared/partition"
)

type rig struct {
	Group
	dir      string
	proxy    *faultproxy.Proxy
	failures map[string]error
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T, parallel int, files map[string]string) *rig {
	root := t.TempDir()
	r := &rig{dir: filepath.Join(root, "g"), failures: map[string]error{}}
	for name, content := range files {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(r.dir, name)), 0o755))
		must(t, os.WriteFile(filepath.Join(r.dir, name), []byte(content), 0o644))
	}
	server, err := partition.Start(partition.Config{Dir: root, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() { _ = server.Close() })
	r.proxy = faultproxy.New(t, server.Addr().String())
	session, err := transfer.Dial(r.proxy.Addr().String(), "/g")
	must(t, err)
	defer session.Close()
	r.Direct, err = session.Direct("/g", time.Minute)
	must(t, err)
	t.Cleanup(r.Client.Close)
	r.Options = Options{Parallel: parallel, Timeout: time.Minute}
	r.Failed = func(member string, err error) error { r.failures[member] = err; return nil }
	return r
}

func (r *rig) readAll(t *testing.T) (map[string]string, Summary) {
	got := map[string]string{}
	summary, err := r.Read(t.Context(), func(member string, offset uint64, data []byte) error {
		if offset != uint64(len(got[member])) {
			t.Errorf("%s: a piece at %d is out of order", member, offset)
		}
		got[member] += string(data)
		return nil
	})
	must(t, err)
	return got, summary
}

func TestATreeOfGroupsIsReadWithinTheBound(t *testing.T) {
	files := map[string]string{"empty": "", "large": strings.Repeat("0123456789", chunkSize/4)}
	for i := range 400 { // long names, for several pages
		files[fmt.Sprintf("%0200d", i)] = fmt.Sprint(i)
	}
	for i := range 30 {
		files[fmt.Sprintf("rack%d/%d/%d", i%5, i%2, i)] = fmt.Sprint(i)
	}
	const parallel = 3
	r := newRig(t, parallel, files)
	var reading atomic.Int32
	r.proxy.SetHook(faultproxy.Chain(faultproxy.NoOptionals(), faultproxy.Always(faultproxy.Action{
		Before: func() {
			if reading.Add(1) > parallel {
				t.Error("too many reads at once")
			}
		},
		After: func() { reading.Add(-1) },
	}, nfs3.ProcRead)))
	if got, summary := r.readAll(t); !maps.Equal(got, files) || summary != (Summary{Members: len(files)}) {
		t.Errorf("read %d of %d: %+v, %v", len(got), len(files), summary, r.failures)
	}
}

func TestASilentMemberHoldsUpNoOther(t *testing.T) {
	r := newRig(t, 2, map[string]string{"a": "a", "b": "b", "c": "c", "d": "d", "e": "e"})
	others := make(chan struct{})
	r.proxy.SetHook(faultproxy.Times(1, faultproxy.Action{Before: func() { <-others }}, nfs3.ProcRead))
	seen := 0
	summary, err := r.Read(t.Context(), func(string, uint64, []byte) error {
		if seen++; seen == 4 {
			close(others)
		}
		return nil
	})
	if err != nil || summary != (Summary{Members: 5}) {
		t.Errorf("%+v, %v, %v", summary, err, r.failures)
	}
}

func TestEachFailureIsItsMembers(t *testing.T) {
	t.Parallel()
	r := newRig(t, 8, map[string]string{"fine": "x", "silent": "", "busy": "", "denied": "", "rack/0": ""})
	must(t, os.Symlink("fine", filepath.Join(r.dir, "link")))
	r.Timeout = 5 * time.Second
	r.proxy.SetHook(func(c *faultproxy.Call) faultproxy.Action {
		if c.Is(nfs3.ProcReaddir) && strings.HasSuffix(c.Path, "rack") {
			return faultproxy.Action{Status: nfs3.ErrIO}
		} else if where, ok := c.Args.(*nfs3.DirOp); ok {
			return map[string]faultproxy.Action{"silent": {DropRequest: true}, "busy": {Status: nfs3.ErrJukebox}, "denied": {Status: nfs3.ErrAccess}}[where.Name]
		}
		return faultproxy.Action{}
	})
	if got, summary := r.readAll(t); got["fine"] != "x" || summary != (Summary{Members: 6, Failed: 5}) {
		t.Errorf("%q, %+v", got, summary)
	}
	for member, want := range map[string]string{"silent": "no answer", "busy": "no answer", "denied": "denied", "link": "symlink", "rack": "cannot list"} {
		if !strings.Contains(fmt.Sprint(r.failures[member]), want) {
			t.Errorf("%s: got %v, want %q", member, r.failures[member], want)
		}
	}
}

func TestLinesAcrossReads(t *testing.T) {
	long := strings.Repeat("x", 2*maxLine)
	r := newRig(t, 4, map[string]string{"a": strings.Repeat("-", chunkSize-4) + "\nneedle\n\nlast needle", "long": "needle\n" + long + "\nneedle\n"})
	got := map[string]string{}
	collect := func(member string, lines []Line) error {
		for _, line := range lines {
			got[member] += fmt.Sprintf("%d %s;", line.Number, line.Text)
		}
		return nil
	}
	_, err := r.Lines(t.Context(), regexp.MustCompile("needle$"), collect)
	if err != nil || got["a"] != "2 needle;4 last needle;" || got["long"] != "1 needle;" || len(r.failures) != 1 || r.failures["long"] == nil {
		t.Errorf("%q, %v, %v", got, err, r.failures)
	}
	clear(got)
	summary, err := r.Lines(t.Context(), nil, collect)
	if err != nil || summary.Failed != 0 || strings.Count(got["long"], "x") != len(long) || !strings.HasSuffix(got["long"], ";3 needle;") {
		t.Errorf("a long line is not passed on whole: %+v, %v", summary, err)
	}
}

func TestAFailedOutputEndsTheWork(t *testing.T) {
	r := newRig(t, 1, map[string]string{"a": "", "b": "", "c": ""})
	calls, broken := 0, errors.New("broken pipe")
	if _, err := r.Stat(t.Context(), func(transfer.Entry) error { calls++; return broken }); !errors.Is(err, broken) || calls != 1 || len(r.failures) > 0 {
		t.Errorf("%v after %d calls; %v", err, calls, r.failures)
	}
}

func TestWrite(t *testing.T) {
	r := newRig(t, 4, map[string]string{"short": "", "rack/long": "more than comes", "full": "precious"})
	write := func(data string, opts WriteOptions) error {
		_, err := r.Write(t.Context(), []byte(data), opts, func(string) error { return nil })
		return err
	}
	if err := write("mistake", WriteOptions{}); !errors.Is(err, ErrOrdinaryDirectory) {
		t.Errorf("an ordinary directory gives %v", err)
	}
	r.proxy.SetHook(faultproxy.Chain(faultproxy.ShortWrites(2), faultproxy.WeakCommits(), func(c *faultproxy.Call) faultproxy.Action {
		if c.Is(nfs3.ProcWrite) && strings.HasSuffix(c.Path, "full") {
			return faultproxy.Action{Status: nfs3.ErrNoSpc}
		}
		return faultproxy.Action{}
	}))
	must(t, write("new", WriteOptions{Force: true}))
	must(t, write(" end", WriteOptions{Force: true, Append: true}))
	want := map[string]string{"short": "new end", "rack/long": "new end", "full": "precious"}
	if got, _ := r.readAll(t); !maps.Equal(got, want) || len(r.failures) != 1 || !errors.Is(r.failures["full"], nfs3.ErrNoSpc) {
		t.Errorf("%q, %v", got, r.failures)
	}
}
