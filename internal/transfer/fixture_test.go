package transfer

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
	"nfsquared/partition"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want %q", err, want)
	}
}

// raw is a message that is passed on as it is.
type raw []byte

func (r raw) Encode(e *xdr.Encoder)  { e.Fixed(r) }
func (r *raw) Decode(d *xdr.Decoder) { *r = d.Rest() }

func encode(m xdr.Encodable) raw {
	var e xdr.Encoder
	m.Encode(&e)
	return e.Buf
}

// edit returns a message after change has been at it.
func edit[T any, P interface {
	*T
	xdr.Encodable
	xdr.Decodable
}](message raw, change func(P)) raw {
	m, d := P(new(T)), xdr.NewDecoder(message)
	m.Decode(&d)
	change(m)
	return encode(m)
}

// A fault answers an NFS call in the server's place. It can ask the server.
type fault func(procedure uint32, args raw, server forwarder) raw

type forwarder func(procedure uint32, args raw) raw

// scratchDir is t.TempDir for a test that leaves read-only directories.
func scratchDir(t *testing.T) string {
	dir := t.TempDir()
	t.Cleanup(func() {
		check(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			if err == nil && d.IsDir() {
				err = os.Chmod(path, privateDir)
			}
			return err
		}))
	})
	return dir
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// serve runs the bundled server behind a relay that calls its export /pool
// and injects a fault, if there is one.
func serve(t *testing.T, inject fault) (addr, dir string) {
	t.Helper()
	dir = scratchDir(t)
	server, err := partition.Start(partition.Config{Dir: dir})
	check(t, err)
	t.Cleanup(func() { check(t, server.Close()) })
	client := oncrpc.NewClient(oncrpc.ClientOptions{Dial: func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", server.Addr().String())
	}})
	t.Cleanup(client.Close)
	relay := func(ctx context.Context, c *oncrpc.Call) (err error) {
		forward := func(procedure uint32, args raw) (reply raw) {
			err = client.Call(ctx, c.Program, c.Version, procedure, args, &reply)
			return reply
		}
		switch args := raw(c.Args.Rest()); {
		case c.Program == nfs3.MountProgram:
			c.Reply.Fixed(forward(c.Procedure, edit(args, func(a *nfs3.MountArgs) { a.Path = strings.Replace(a.Path, "/pool", "/", 1) })))
		case inject != nil:
			c.Reply.Fixed(inject(c.Procedure, args, forward))
		default:
			c.Reply.Fixed(forward(c.Procedure, args))
		}
		return err
	}
	front := oncrpc.NewServer(oncrpc.ServerOptions{},
		oncrpc.Program{Number: nfs3.Program, Version: nfs3.Version, Serve: relay},
		oncrpc.Program{Number: nfs3.MountProgram, Version: nfs3.MountVersion, Serve: relay})
	listener := listen(t)
	go func() { _ = front.Serve(listener) }()
	t.Cleanup(front.Close)
	return listener.Addr().String(), dir
}

// mount returns a session, and the directory that holds its export.
func mount(t *testing.T, inject fault) (*Session, string) {
	t.Helper()
	addr, dir := serve(t, inject)
	s, err := Dial(addr, "/pool")
	check(t, err)
	t.Cleanup(s.Close)
	return s, dir
}

func noise(n int) string {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return string(b)
}

// tree maps paths to contents. A path that ends in a slash is a directory, and
// contents that start with "-> " make a symlink.
type tree map[string]string

func plant(t *testing.T, dir string, files tree) string {
	t.Helper()
	for name, content := range files {
		path := dir + "/" + name
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		if target, ok := strings.CutPrefix(content, "-> "); ok {
			check(t, os.Symlink(target, path))
		} else if !strings.HasSuffix(name, "/") {
			check(t, os.WriteFile(path, []byte(content), 0o644))
			check(t, os.Chtimes(path, time.Time{}, time.Unix(1_000_000_000, int64(len(content)))))
		}
	}
	return dir
}

// survey describes everything at and under root that a copy must keep.
func survey(t *testing.T, root string) map[string]string {
	t.Helper()
	found := map[string]string{}
	check(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		var content []byte
		var target string
		if info.Mode().IsRegular() {
			content, err = os.ReadFile(path)
		} else if !info.IsDir() {
			target, err = os.Readlink(path)
		}
		found[strings.TrimPrefix(path, root)] = fmt.Sprintf("%v %d %.4x %s", info.Mode(), info.ModTime().UnixNano(), sha256.Sum256(content), target)
		return err
	}))
	return found
}

func wantSame(t *testing.T, copied, original string) {
	t.Helper()
	if got, want := survey(t, copied), survey(t, original); !maps.Equal(got, want) {
		t.Errorf("%s holds\n%q, want\n%q", copied, got, want)
	}
}

func wantContent(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("%s holds %.20q (%v), want %.20q", path, got, err, want)
	}
}
