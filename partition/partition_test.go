package partition_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"

	"nfsquared/internal/nfsdial"
	"nfsquared/partition"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, dir string) *partition.Server {
	server, err := partition.Start(partition.Config{Dir: dir})
	check(t, err)
	t.Cleanup(func() { check(t, server.Close()) })
	return server
}

func TestServesANewDirectory(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "p1")
	server := start(t, dir)
	port := server.Addr().(*net.TCPAddr).Port
	if want := fmt.Sprintf("nfs://127.0.0.1/?nfsport=%d&mountport=%d", port, port); server.URL() != want {
		t.Errorf("URL is %s, want %s", server.URL(), want)
	}
	conn, err := nfsdial.TCP(server.Addr().String(), false)
	check(t, err)
	target, err := (&nfs.Mount{Client: conn}).Mount("/", rpc.AuthNull)
	check(t, err)
	file, err := target.OpenFile("f", 0o600)
	check(t, err)
	_, err = file.Write([]byte("hello"))
	check(t, err)
	check(t, file.Close())
	conn.Close()
	check(t, server.Close())

	if data, err := os.ReadFile(filepath.Join(dir, "f")); string(data) != "hello" {
		t.Errorf("the file holds %q, %v", data, err)
	}
	if entries, err := os.ReadDir(dir); len(entries) != 1 {
		t.Errorf("the directory holds %v, %v", entries, err)
	}
	info, err := os.Stat(dir)
	check(t, err)
	if info.Mode().Perm() != 0o700 {
		t.Errorf("the directory's mode is %v", info.Mode())
	}
}

func TestBadConfig(t *testing.T) {
	top := t.TempDir()
	file, fresh, locked := filepath.Join(top, "a\nfile"), filepath.Join(top, "fresh"), filepath.Join(top, "locked")
	check(t, os.WriteFile(file, nil, 0o600))
	check(t, os.Mkdir(locked, 0o500))
	cases := map[string]partition.Config{
		"no directory":                   {},
		"in use; stop what":              {Dir: fresh, Listen: start(t, top).Addr().String()},
		"give HOST:PORT":                 {Dir: fresh, Listen: "2049"},
		"like 192.0.2.0/24":              {Dir: fresh, Allow: []netip.Prefix{{}}},
		"not a directory; move the file": {Dir: file},
		`/below": not a directory`:       {Dir: file + "/below"},
	}
	if os.Geteuid() != 0 {
		cases["permission denied; make it writable"] = partition.Config{Dir: locked}
	}
	for want, config := range cases {
		_, err := partition.Start(config)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("got %v, want one line with %q", err, want)
		}
	}
	if _, err := os.Stat(fresh); err == nil {
		t.Error("a failed start made its directory")
	}
}
