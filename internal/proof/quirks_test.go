package proof

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5/osfs"
	gonfs "github.com/willscott/go-nfs"
	"github.com/willscott/go-nfs/helpers"

	"nfsquared/internal/engine"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

const bulky = 150_000

// work uses partitions 1 and 2 in every way, below a new directory.
func (c *client) work(dir string) {
	c.t.Helper()
	c.mkdir(dir)
	for _, on := range []string{"@1", "@2"} {
		sub := dir + "/sub" + on
		c.mkdir(sub)
		c.put(sub+"/small"+on, small)
		c.put(sub+"/cut"+on, bulky)
		c.put(sub+"/removed"+on, large)
		c.create(sub + "/committed" + on)
		c.writeAndCommit(sub+"/committed"+on, 0, bulky)
		c.truncate(sub+"/cut"+on, large)
		c.setattr(sub+"/small"+on, namespace.Attrs{Set: namespace.UID | namespace.GID | namespace.Mode, UID: 5, GID: 6})
		c.link(sub+"/small"+on, dir+"/link"+on)
		c.settle()
		c.remove(sub + "/removed" + on)
		c.rename(sub+"/cut"+on, dir+"/cut"+on)
		c.checkpoint()
	}
	c.Content.Reclaim(c.ctx, false)
	c.wantWork(dir)
}

func (c *client) wantWork(dir string) {
	c.t.Helper()
	for _, on := range []string{"@1", "@2"} {
		sub := dir + "/sub" + on
		for at, want := range map[string][]byte{
			sub + "/small" + on: noise(small), dir + "/link" + on: noise(small),
			sub + "/committed" + on: noise(bulky), dir + "/cut" + on: noise(bulky)[:large],
		} {
			if c.read(c.stat(at)) != string(want) {
				c.t.Fatalf("%s has the wrong bytes", at)
			}
		}
		if r := c.stat(sub + "/small" + on); r.UID != 5 || r.GID != 6 || r.Mode != 0 || r.Nlink != 2 || c.stat(sub).Entries != 2 {
			c.t.Fatalf("%s or its small file is wrong: %+v", sub, r)
		}
	}
}

// restartAfresh kills the gateway and starts one that has no index. The tree must stay.
func (c *client) restartAfresh() {
	c.t.Helper()
	want := c.tree()
	c.Crash()
	c.Options.IndexDir = c.t.TempDir()
	c.open()
	c.wantTree(want, "after a restart")
}

func (c *client) setHooks(hook func() faultproxy.Hook) {
	for _, s := range c.Servers {
		s.SetHook(hook())
	}
}

func TestServersWithQuirks(t *testing.T) {
	for name, quirk := range map[string]func() faultproxy.Hook{
		"short reads":    func() faultproxy.Hook { return faultproxy.ShortReads(5000) },
		"short writes":   func() faultproxy.Hook { return faultproxy.ShortWrites(5000) },
		"8 KiB at most":  func() faultproxy.Hook { return faultproxy.TransferLimit(8 << 10) },
		"64 MiB at most": func() faultproxy.Hook { return faultproxy.TransferLimit(64 << 20) },
		"no optionals":   faultproxy.NoOptionals,
		"nothing stable": faultproxy.WeakCommits,
	} {
		t.Run(name, func(t *testing.T) {
			c := newClient(t, snugServers(t, 2))
			c.setHooks(quirk)
			c.open()
			c.work("w")
			c.blackout()
			c.open()
			c.wantWork("w")
			c.restartAfresh()
		})
	}
}

func TestServersInTrouble(t *testing.T) {
	// sometimes spares the calls of a mount, so that the partition is not merely down.
	sometimes := func(oneIn int, a faultproxy.Action) func(*atomic.Int32) faultproxy.Hook {
		return func(hits *atomic.Int32) faultproxy.Hook {
			random := rand.New(rand.NewPCG(1, 1))
			return func(c *faultproxy.Call) faultproxy.Action {
				if !strings.HasPrefix(c.Path, "nfsq/data") && !strings.HasPrefix(c.Path, "nfsq/catalogs") || random.IntN(oneIn) > 0 {
					return faultproxy.Action{}
				}
				hits.Add(1)
				return a
			}
		}
	}
	for name, trouble := range map[string]func(*atomic.Int32) faultproxy.Hook{
		"JUKEBOX":                    sometimes(3, faultproxy.Action{Status: nfs3.ErrJukebox}),
		"connection lost with call":  sometimes(12, faultproxy.Action{CutBefore: true}),
		"connection lost with reply": sometimes(12, faultproxy.Action{CutAfter: true}),
		"handles go stale": func(hits *atomic.Int32) faultproxy.Hook {
			stale := faultproxy.StaleOnce()
			return func(c *faultproxy.Call) faultproxy.Action {
				if c.Seq%80 == 0 {
					hits.Add(1)
					stale = faultproxy.StaleOnce()
				}
				return stale(c)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newClient(t, snugServers(t, 3)) // with no partition well, a new file is rightly told to wait
			c.open()
			var hits atomic.Int32
			for _, s := range c.Servers[:2] {
				s.SetHook(trouble(&hits))
			}
			c.work("w")
			if hits.Load() == 0 {
				t.Error("there was no trouble")
			}
			c.setHooks(func() faultproxy.Hook { return nil })
			c.restartAfresh()
		})
	}
}

func TestServerThatDropsIdleConnections(t *testing.T) {
	c := newClient(t, snugServers(t, 2))
	c.open()
	c.work("before")
	for _, s := range c.Servers {
		s.DropConnections()
	}
	c.wantWork("before")
	c.work("after")
}

func TestServerThatNeverAnswersACall(t *testing.T) {
	t.Parallel()
	c := newClient(t, snugServers(t, 1))
	c.Options.Pool.Beat = quickBeat
	c.open()
	c.create("f")
	c.Servers[0].SetHook(func() faultproxy.Hook {
		lost := faultproxy.Times(1, faultproxy.Action{DropReply: true}, nfs3.ProcWrite)
		return func(call *faultproxy.Call) faultproxy.Action {
			if !strings.Contains(call.Path, "journal") {
				return faultproxy.Action{}
			}
			return lost(call)
		}
	}())
	connections := c.Servers[0].Accepted()
	c.rename("f", "g")
	if c.Servers[0].Accepted() == connections {
		t.Error("the call was not sent again on a new connection")
	}
	c.Options.Pool.Beat = 0
	c.restartAfresh()
	c.stat("g")
}

func TestServerThatRefusesHighPorts(t *testing.T) {
	c := newClient(t, snugServers(t, 2))
	c.setHooks(faultproxy.RefuseHighPorts)
	var err error
	if c.Engine, err = engine.Open(c.ctx, c.Options); err != nil && os.Geteuid() != 0 {
		wantOneLine(t, err, "reserved port", "CAP_NET_BIND_SERVICE", "insecure")
		return
	}
	c.must(err)
	c.work("w")
}

func wantOneLine(t testing.TB, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) || strings.Contains(err.Error(), "\n") {
			t.Fatalf("got %v; want one line with %q", err, phrase)
		}
	}
}

func TestServerThatSquashes(t *testing.T) {
	const nobody = 65534
	c := newClient(t, snugServers(t, 2))
	c.Options.Pool.UID, c.Options.Pool.GID = nobody, nobody
	c.setHooks(func() faultproxy.Hook {
		return func(call *faultproxy.Call) faultproxy.Action {
			var attr nfs3.SetAttr
			switch args := call.Args.(type) {
			case *nfs3.SetattrArgs:
				attr = args.Attr
			case *nfs3.CreateArgs:
				attr = args.Attr
			case *nfs3.MkdirArgs:
				attr = args.Attr
			}
			if call.Is() && (call.UID != nobody || call.GID != nobody || attr.UID.Set || attr.GID.Set) {
				return faultproxy.Action{Status: nfs3.ErrPerm}
			}
			return faultproxy.Action{}
		}
	})
	c.open()
	c.work("w")
	c.restartAfresh()
}

func TestServerThatLosesUnstableWrites(t *testing.T) {
	c := newClient(t, snugServers(t, 2))
	c.open()
	c.put("old@2", small)
	c.create("new@2")
	if rounds := c.writeAndCommit("old@2", 0, large); rounds != 1 {
		t.Errorf("with no restart the client wrote %d times", rounds)
	}
	restart := func(c *client) { c.Servers[1].PowerCut(crashfs.LoseAll, 0) }
	for i, meanwhile := range [][]func(*client){{restart}, {restart, settle}} {
		for _, file := range []string{"old@2", "new@2"} {
			if c.writeAndCommit(file, 0, bulky+i, meanwhile...) == 1 || c.read(c.stat(file)) != string(noise(bulky+i)) {
				t.Errorf("%s: the client was not made to write again, or to no avail", file)
			}
		}
		c.truncate("new@2", 0)
	}
}

func init() { gonfs.Log.SetLevel(gonfs.PanicLevel) }

// serveGoNFS starts the real go-nfs, which remembers few handles.
func serveGoNFS(t *testing.T, dir string) (address string) {
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testpool.Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	go func() { _ = gonfs.Serve(l, helpers.NewCachingHandler(helpers.NewNullAuthHandler(osfs.New(dir)), 64)) }()
	return l.Addr().String()
}

// onGoNFS makes go-nfs the first partition, before others of the usual kind.
func onGoNFS(t *testing.T, others int) (c *client, restart func()) {
	dir := t.TempDir()
	proxy := faultproxy.New(t, serveGoNFS(t, dir))
	c = newClient(t, snugServers(t, others))
	c.Options.Pool.URLs = append([]string{proxy.URL()}, c.Options.Pool.URLs...)
	return c, func() { proxy.SetTarget(serveGoNFS(t, dir)) }
}

func TestPoolOfGoNFSAlone(t *testing.T) {
	c, restart := onGoNFS(t, 0)
	c.open()
	c.work("before")
	restart()
	c.wantWork("before")
	c.work("after")
	c.restartAfresh()
}

func TestGoNFSGetsFilesButNoCatalog(t *testing.T) {
	c, _ := onGoNFS(t, 1)
	log := &trial{}
	c.Options.Pool.Log = slog.New(slog.NewTextHandler(log, nil))
	c.open()
	c.work("w@1")
	for at, o := range c.tree() {
		if o.Ref != 0 && c.Pool.Pool.Config().HostOf(o.Ref.Home()) == 1 {
			t.Errorf("the record of %s is on the server that never syncs", at)
		}
		if o.Kind == xref.File && !strings.HasSuffix(at, fmt.Sprint("@", c.stat(at).Layout[0].Partition)) {
			t.Errorf("the bytes of %s are elsewhere", at)
		}
	}
	if !strings.Contains(log.logged(), "never syncs") {
		t.Errorf("no warning in %q", log.logged())
	}

	const capacity = 2 << 20
	c.must(c.Pool.Pool.Update(c.ctx, func(config *pool.Config) error { config.Member(1).Capacity = capacity; return nil }))
	c.create("big@1")
	_, err := c.fill("big@1", 2*capacity)
	c.must(err)
	c.settle()
	if l := c.stat("big@1").Layout; len(l) != 2 || l[0].Bytes < capacity/2 || l[0].Bytes > capacity {
		t.Errorf("a partition of %d bytes left the file as %+v", capacity, l)
	}
}

// fill appends to a file until it has limit bytes, or until an error.
func (c *client) fill(at string, limit uint64) (size uint64, err error) {
	ref, data := c.stat(at).Ref, noise(128<<10)
	for ; size < limit; size += uint64(len(data)) {
		if _, _, err = c.FS.Write(c.root(), ref, size, data, nfs3.FileSync); err != nil {
			break
		}
	}
	return size, err
}

func TestExportsOfOneDiskCountOnce(t *testing.T) {
	const size = 1 << 30
	c := newClient(t, snugServers(t, 3))
	for _, s := range c.Servers {
		s.Disk.SetCapacity(size)
	}
	for _, s := range c.Servers[:2] {
		s.SetHook(faultproxy.Always(faultproxy.Action{Edit: func(m faultproxy.Message) { m.(*nfs3.FsstatRes).Attr.Value.FSID = 2 }}, nfs3.ProcFsstat))
	}
	c.open()
	if space := c.Pool.Pool.Space(); space.Capacity != 2*size || space.Free > 2*size || space.Free < size {
		t.Errorf("three exports of two disks of %d bytes have %+v", size, space)
	}
}

// quickBeat is for tests that wait for some beats.
const quickBeat = 250 * time.Millisecond
