package doctor

import (
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/partition"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func serve(t *testing.T) (string, *faultproxy.Proxy) {
	dir := t.TempDir()
	server, err := partition.Start(partition.Config{Dir: dir, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() { _ = server.Close() })
	return dir, faultproxy.New(t, server.Addr().String())
}

func wantFinding(t *testing.T, url string, level Level, code string) Report {
	t.Helper()
	report, err := Examine(t.Context(), url, Options{UID: uint32(os.Getuid()), Timeout: time.Minute})
	must(t, err)
	if !slices.ContainsFunc(report.Findings, func(f Finding) bool { return f.Level == level && f.Code == code }) || report.Usable == (level == Problem) {
		t.Fatalf("want the %s %s, got %+v", level, code, report)
	}
	return report
}

func TestFaultsOfServers(t *testing.T) {
	fail := func(status nfs3.Status, procedure uint32) faultproxy.Hook {
		return faultproxy.Always(faultproxy.Action{Status: status}, procedure)
	}
	edit := func(procedure uint32, change func(faultproxy.Message)) faultproxy.Hook {
		return faultproxy.Always(faultproxy.Action{Edit: change}, procedure)
	}
	space := func(free, files uint64) faultproxy.Hook {
		return edit(nfs3.ProcFsstat, func(m faultproxy.Message) {
			res := m.(*nfs3.FsstatRes)
			res.TotalBytes, res.AvailBytes, res.TotalFiles, res.AvailFiles = 1<<40, free, 100, files
		})
	}
	for name, c := range map[string]struct {
		hook  faultproxy.Hook
		level Level
		code  string
	}{
		"terse and short": {faultproxy.Chain(faultproxy.NoOptionals(), faultproxy.ShortReads(100_000), faultproxy.ShortWrites(100_000)), Fine, "writable"},
		"busy":            {faultproxy.Jukebox(2, nfs3.ProcWrite), Warning, "unsteady"},
		"restarts":        {edit(nfs3.ProcCommit, func(m faultproxy.Message) { m.(*nfs3.CommitRes).Verifier[0]++ }), Warning, "restarted"},
		"nearly full":     {space(1<<30, 1), Warning, "nearly-full"},
		"no room":         {space(1<<20, 1), Problem, "full"},
		"no inodes":       {space(1<<39, 0), Problem, "full"},
		"over quota":      {fail(nfs3.ErrDQuot, nfs3.ProcWrite), Problem, "full"},
		"cannot commit":   {fail(nfs3.ErrIO, nfs3.ProcCommit), Problem, "fails"},
		"cannot truncate": {fail(nfs3.ErrNotSupp, nfs3.ProcSetattr), Problem, "fails"},
		"corrupts": {edit(nfs3.ProcRead, func(m faultproxy.Message) {
			if data := m.(*nfs3.ReadRes).Data; len(data) > 0 {
				data[0]++
			}
		}), Problem, "wrong-data"},
	} {
		t.Run(name, func(t *testing.T) {
			dir, proxy := serve(t)
			proxy.SetHook(c.hook)
			wantFinding(t, proxy.URL(), c.level, c.code)
			if _, err := os.Stat(filepath.Join(dir, "nfsq")); !os.IsNotExist(err) {
				t.Errorf("nfsq is left behind: %v", err)
			}
		})
	}
}

func TestAServerThatStallsIsGivenUpAndTidied(t *testing.T) {
	t.Parallel()
	dir, proxy := serve(t)
	proxy.SetHook(faultproxy.Always(faultproxy.Action{Status: nfs3.ErrJukebox}, nfs3.ProcWrite))
	report, err := Examine(t.Context(), proxy.URL(), Options{Timeout: 5 * time.Second})
	if err != nil || report.Usable || report.Findings[1].Code != "stalls" {
		t.Errorf("%+v, %v", report, err)
	}
	if _, err := os.Stat(filepath.Join(dir, "nfsq")); !os.IsNotExist(err) {
		t.Errorf("nfsq is left behind: %v", err)
	}
}

func TestNoCureExportsAWholeServer(t *testing.T) {
	_, proxy := serve(t)
	proxy.SetHook(faultproxy.Always(faultproxy.Action{Status: nfs3.ErrROFS}, nfs3.ProcMkdir))
	if cure := wantFinding(t, proxy.URL(), Problem, "read-only").Cure; cure != nil {
		t.Errorf("got %+v", cure)
	}
}

func TestNothingIsWrittenBesideAPoolsFiles(t *testing.T) {
	dir, proxy := serve(t)
	must(t, os.MkdirAll(filepath.Join(dir, "nfsq/catalogs/1"), 0o700))
	proxy.SetHook(func(c *faultproxy.Call) faultproxy.Action {
		if c.Is(nfs3.ProcCreate, nfs3.ProcMkdir, nfs3.ProcWrite, nfs3.ProcRemove, nfs3.ProcRmdir, nfs3.ProcSetattr) {
			t.Errorf("%s of %s", nfs3.ProcName(c.Procedure), c.Path)
		}
		return faultproxy.Action{}
	})
	wantFinding(t, proxy.URL(), Problem, "bad-label")
}

func TestServerOfVersion4Alone(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := oncrpc.NewServer(oncrpc.ServerOptions{}, oncrpc.Program{Number: nfs3.Program, Version: 4})
	defer server.Close()
	go func() { _ = server.Serve(listener) }()
	port := listener.Addr().(*net.TCPAddr).AddrPort().Port()
	addr := backend.Address{Host: "127.0.0.1", Path: "/my disk#1", NFSPort: port, MountPort: port}
	cure := wantFinding(t, addr.String(), Problem, "no-nfsv3").Cure
	if !strings.HasPrefix(cure.Exports, `/my\040disk\0431 127.0.0.1(rw,`) || !strings.Contains(cure.Ganesha, "NFS_CORE_PARAM") || len(cure.Commands) != 1 {
		t.Errorf("got %+v", cure)
	}
}
