package gateway

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"nfsquared/internal/fsck"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/placement"
)

var soak = flag.Bool("soak", false, "run many more histories of the model test")

// TestMain changes some defaults. Flags on the command line override them.
func TestMain(m *testing.M) {
	flag.Parse()
	defaults := map[string]string{
		"test.parallel": "6", // several tests only wait for a lease or a heartbeat
		"rapid.seed":    "1", "rapid.checks": "5", "rapid.steps": "300", "rapid.nofailfile": "true",
	}
	if *soak {
		defaults["rapid.seed"], defaults["rapid.checks"] = "0", "200" // 0 draws a seed, which a failure prints
	}
	flag.Visit(func(given *flag.Flag) { delete(defaults, given.Name) })
	for name, value := range defaults {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	m.Run()
}

// The users. Alice and Bob share the group staff; Carol shares none.
var (
	alice = nfsclient.User{UID: 1001, GID: 1001, Groups: []uint32{staff}}
	bob   = nfsclient.User{UID: 1002, GID: 1002, Groups: []uint32{staff}}
	carol = nfsclient.User{UID: 1003, GID: 1003}
)

const staff = 50

// rig is a gateway on simulated servers, and root's client of it. Its test ends with fsck.
type rig struct {
	*nfsclient.Client
	t       testing.TB
	servers []*testpool.Server
	config  Config // for the next start
	gateway *Gateway
	addr    atomic.Pointer[string]
	root    nfs3.Handle
}

// newRig starts a pool of three partitions that places by name.
func newRig(t *testing.T) *rig {
	t.Parallel()
	return startRig(t, 3, Config{Policy: byName()})
}

func startRig(t testing.TB, partitions int, config Config) *rig {
	r := &rig{t: t, servers: testpool.Servers(t, partitions), config: config}
	r.config.Data, r.config.Listen, r.config.Admin = filepath.Join(t.TempDir(), "data"), "127.0.0.1:0", "127.0.0.1:0"
	r.config.Partitions, r.config.Cache, r.config.Log = testpool.URLs(r.servers), 8<<20, cmp.Or(config.Log, testpool.Log(t))
	r.Client = nfsclient.New(t, func() string { return *r.addr.Load() })
	r.holdToHealthRule()
	t.Cleanup(func() {
		if r.gateway != nil {
			defer r.crash()
			if !t.Failed() {
				r.fsck()
			}
		}
	})
	r.start()
	mounted := r.Mount("/pool")
	testpool.Must(t, mounted.Status.Err())
	r.root = mounted.Handle
	return r
}

// byName puts what is called "p2.x" on p2, and takes turns for other names.
func byName() placement.Policy {
	rest := builtin("round-robin")
	return placement.Func(func(f placement.File, among []placement.Partition) (placement.Choice, error) {
		for _, p := range among {
			if strings.HasPrefix(f.Name, p.Name+".") {
				return placement.Choice{Partition: p.Name}, nil
			}
		}
		return rest.Place(f, among)
	})
}

func builtin(name string) placement.Policy {
	policy, err := placement.Builtin(name)
	if err != nil {
		panic(err)
	}
	return policy
}

func (r *rig) start() {
	r.t.Helper()
	r.startPartly()
	r.awaitUp()
}

// startPartly does not wait for every partition.
func (r *rig) startPartly() {
	r.t.Helper()
	var err error
	r.gateway, err = Start(context.Background(), r.config)
	testpool.Must(r.t, err)
	r.addr.Store(new(r.gateway.Addr().String()))
	r.Reconnect()
}

func (r *rig) awaitUp() {
	for _, c := range r.gateway.engine.Catalogs.All() {
		testpool.Eventually(r.t, "the catalogs are open", c.Up)
	}
}

func (r *rig) stop() {
	r.t.Helper()
	g := r.gateway
	r.gateway = nil
	testpool.Must(r.t, g.Close())
}

var errCrashed = errors.New("crashed by the test")

// crash ends the gateway. Nothing that it does from now on reaches a partition.
func (r *rig) crash() {
	for _, s := range r.servers {
		s.Refuse(true)
	}
	r.gateway.engine.Pool.Fail(errCrashed)
	if err := r.gateway.Close(); !errors.Is(err, errCrashed) {
		r.t.Errorf("the gateway had failed before it crashed: %v", err)
	}
	r.gateway = nil
	for _, s := range r.servers {
		s.Drain()
		s.Refuse(false)
	}
}

// wipe deletes the data directory, or a part of it.
func (r *rig) wipe(part string) { testpool.Must(r.t, os.RemoveAll(filepath.Join(r.config.Data, part))) }

// restarts are the ways to get another gateway at once. A stranger after a crash would wait for the lease.
var restarts = []struct {
	name string
	do   func(*rig)
}{
	{"a crash", func(r *rig) { r.crash(); r.start() }},
	{"a clean restart", func(r *rig) { r.stop(); r.start() }},
	{"a new data directory", func(r *rig) { r.stop(); r.wipe(""); r.start() }},
}

func (r *rig) fsck() {
	r.t.Helper()
	r.awaitUp()
	testpool.Must(r.t, checkPool(r.gateway))
}

func checkPool(g *Gateway) error {
	report, err := fsck.Check(context.Background(), g.engine, fsck.Options{}, nil)
	if err == nil && report.Found > 0 {
		return fmt.Errorf("fsck: %+v", report.Problems)
	}
	return err
}

func (r *rig) checkpoint() {
	r.t.Helper()
	for _, c := range r.gateway.engine.Catalogs.All() {
		testpool.Must(r.t, c.Checkpoint(context.Background()))
	}
}

// settle has every file's bytes in its backend file.
func (r *rig) settle() { r.gateway.engine.Content.SettleAll(context.Background()) }

func (r *rig) want(what string, got, want nfs3.Status) {
	r.t.Helper()
	if got != want {
		r.t.Errorf("%s: got %q, want %q", what, got, want)
	}
}

func (r *rig) ok(status nfs3.Status) {
	r.t.Helper()
	testpool.Must(r.t, status.Err())
}

func (r *rig) made(res nfs3.CreateRes) nfs3.Handle {
	r.t.Helper()
	r.ok(res.Status)
	return res.Handle.Value
}

// file and dir make an object as root, and give it to a user.
func (r *rig) file(in nfs3.Handle, name string, owner nfsclient.User, perm uint32) nfs3.Handle {
	r.t.Helper()
	return r.made(r.Create(in, name, nfs3.Guarded, ownedBy(owner, perm)))
}

func (r *rig) dir(in nfs3.Handle, name string, owner nfsclient.User, perm uint32) nfs3.Handle {
	r.t.Helper()
	return r.made(r.Mkdir(in, name, ownedBy(owner, perm)))
}

func (r *rig) stat(h nfs3.Handle) nfs3.Attr {
	r.t.Helper()
	res := r.Getattr(h)
	r.ok(res.Status)
	return res.Attr
}

func (r *rig) put(h nfs3.Handle, offset uint64, data []byte) {
	r.t.Helper()
	r.ok(r.Write(h, offset, data, nfs3.FileSync).Status)
}

func (r *rig) wantBytes(h nfs3.Handle, offset uint64, want []byte) {
	r.t.Helper()
	res := r.Read(h, offset, uint32(len(want)))
	if r.ok(res.Status); !bytes.Equal(res.Data, want) {
		r.t.Errorf("at %d: read %d bytes %.40q, want %d bytes %.40q", offset, len(res.Data), res.Data, len(want), want)
	}
}

func (r *rig) wantMode(what string, h nfs3.Handle, want uint32) {
	r.t.Helper()
	if got := r.stat(h).Mode; got != want {
		r.t.Errorf("%s: mode %04o, want %04o", what, got, want)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func mode(perm uint32) nfs3.SetAttr { return nfs3.SetAttr{Mode: nfs3.Some(perm)} }
func size(n uint64) nfs3.SetAttr    { return nfs3.SetAttr{Size: nfs3.Some(n)} }
func owner(uid uint32) nfs3.SetAttr { return nfs3.SetAttr{UID: nfs3.Some(uid)} }
func group(gid uint32) nfs3.SetAttr { return nfs3.SetAttr{GID: nfs3.Some(gid)} }

func ownedBy(u nfsclient.User, perm uint32) nfs3.SetAttr {
	return nfs3.SetAttr{Mode: nfs3.Some(perm), UID: nfs3.Some(u.UID), GID: nfs3.Some(u.GID)}
}

func at(t nfs3.Time) nfs3.SetTime { return nfs3.SetTime{How: nfs3.SetToClientTime, Time: t} }

var touch = nfs3.SetAttr{Atime: nfs3.SetTime{How: nfs3.SetToServerTime}, Mtime: nfs3.SetTime{How: nfs3.SetToServerTime}}

func later(a, b nfs3.Time) bool { return a.Time().After(b.Time()) }

// large is a size of write that goes straight to a backend file.
const large = 64 << 10

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b) // it never fails
	return b
}
