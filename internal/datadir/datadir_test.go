package datadir

import (
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"nfsquared/internal/stored/storedtest"
)

var must = storedtest.Must

func lock(t *testing.T, path string) *Dir {
	d, err := Lock(path)
	must(t, err)
	t.Cleanup(d.Close)
	return d
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestOneGatewayAtATime(t *testing.T) {
	first := lock(t, t.TempDir())
	_, err := Lock(first.Path)
	wantError(t, err, "another gateway is running in "+first.Path)
	_, err = Lock(first.Join("lock"))
	wantError(t, err, "name a writable one with --data")
	first.Close()
	lock(t, first.Path)
}

func TestSomeoneElsesFilesAreNotTakenOver(t *testing.T) {
	for _, name := range []string{"index", "token", privateDir} {
		path := t.TempDir()
		must(t, os.WriteFile(filepath.Join(path, name), []byte("mine"), 0o600))
		for range 2 { // a refusal must not make the directory look like a gateway's
			_, err := Lock(path)
			wantError(t, err, filepath.Join(path, name)+" is not a gateway's")
		}
	}
	path := t.TempDir()
	must(t, os.Mkdir(filepath.Join(path, "lost+found"), 0o700))
	lock(t, path).Close()
	must(t, os.Mkdir(filepath.Join(path, "index"), 0o700))
	lock(t, path)
}

func TestARestartIsTheSameGatewayAndACopyIsNot(t *testing.T) {
	type traits struct {
		memory          Memory
		token, identity string
	}
	start := func(path string) (got traits) {
		d := lock(t, path)
		defer d.Close()
		var err error
		got.memory, err = d.Recall()
		must(t, err)
		got.token, err = d.Token()
		must(t, err)
		got.identity, err = d.Identity(got.memory)
		must(t, err)
		return got
	}
	path, copied := t.TempDir(), t.TempDir()
	want := start(path)
	want.memory.Pool, want.memory.URLs = "pool", []string{"nfs://127.0.0.1/a"}
	d := lock(t, path)
	must(t, d.Remember(want.memory))
	d.Close()
	if got := start(path); !reflect.DeepEqual(got, want) {
		t.Errorf("after a restart: got %+v, want %+v", got, want)
	}
	must(t, os.CopyFS(copied, os.DirFS(path)))
	if start(copied).identity == want.identity {
		t.Error("a copy has the same identity")
	}
	if other := start(t.TempDir()); other.token == want.token || other.memory.Nonce == want.memory.Nonce {
		t.Errorf("another directory has %+v", other)
	}
}

func TestUnreadableMemoryIsNotOverwritten(t *testing.T) {
	d := lock(t, t.TempDir())
	must(t, d.Store(memoryFile, []byte("{")))
	for range 2 {
		_, err := d.Recall()
		wantError(t, err, d.Join(memoryFile)+"; remove it")
	}
}

func TestOnlyTheOwnerGetsIn(t *testing.T) {
	d := lock(t, filepath.Join(t.TempDir(), "new"))
	must(t, os.WriteFile(d.Join("token.new"), nil, 0o600))
	must(t, os.Chmod(d.Join("token.new"), 0o666))
	_, err := d.Token()
	must(t, err)
	l, err := d.Listen()
	must(t, err)
	defer l.Close()
	for name, want := range map[string]fs.FileMode{".": fs.ModeDir | 0o700, "lock": 0o600, "token": 0o600, socketFile: fs.ModeSocket | 0o600} {
		info, err := os.Stat(d.Join(name))
		if must(t, err); info.Mode() != want {
			t.Errorf("%s has mode %v, want %v", name, info.Mode(), want)
		}
	}
}

func TestTheSocketWorksInAnyDirectory(t *testing.T) {
	t.Chdir(t.TempDir())
	// With 90 bytes, the socket's path fits an address but the one where it is made does not.
	for _, path := range []string{"short", "@at", strings.Repeat("x", 90), strings.Repeat("long/", 60)} {
		d := lock(t, path)
		for range 2 { // the second time over a dead gateway's socket
			_, err := Dial(t.Context(), path)
			wantError(t, err, "the gateway in "+path+" is starting")
			l, err := d.Listen()
			must(t, err)
			client, err := Dial(t.Context(), path)
			must(t, err)
			server, err := l.Accept()
			must(t, err)
			_, err = io.WriteString(server, path)
			must(t, err)
			must(t, server.Close())
			if got, err := io.ReadAll(client); string(got) != path {
				t.Errorf("%s: read %q, %v", path, got, err)
			}
			must(t, client.Close())
			must(t, l.Close())
		}
	}
}

func TestAskingForAGatewayDoesNotKeepOneOut(t *testing.T) {
	path := t.TempDir()
	lock(t, path).Close()
	_, err := Dial(t.Context(), path)
	wantError(t, err, "no gateway is running in "+path)

	asking, err := os.Open(filepath.Join(path, "lock"))
	must(t, err)
	must(t, syscall.Flock(int(asking.Fd()), syscall.LOCK_SH))
	time.AfterFunc(50*time.Millisecond, func() { _ = asking.Close() })
	lock(t, path)
}
