package proof

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// stranger returns another gateway for the same servers.
func (c *client) stranger() *client {
	other := newClient(c.t, c.Servers)
	other.Options.Pool.Gateway, other.Options.Pool.Beat = "stranger", c.Options.Pool.Beat
	return other
}

// wantRefusal requires that the pool does not open, and that one line says all.
func (c *client) wantRefusal(phrases ...string) error {
	c.t.Helper()
	log := &trial{}
	options := c.Options
	options.Pool.Log = slog.New(slog.NewTextHandler(log, nil))
	var err error
	c.Engine, err = engine.Open(c.ctx, options)
	if wantOneLine(c.t, err, phrases...); log.logged() != "" {
		c.t.Errorf("it also logged %q", log.logged())
	}
	return err
}

func TestSecondGatewayIsRefused(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	second := c.stranger()
	second.Options.Pool.Beat = 2 * time.Second // so that a busy machine does not pass for a dead owner
	if err := second.wantRefusal("stop it first"); !errors.Is(err, pool.ErrInUse) {
		t.Error(err)
	}
	c.work("w")
	want := c.tree()

	// Once the first has let go there is no lease to wait out, however long that would be.
	c.Stop()
	second.Options.Pool.Beat = time.Hour
	second.open()
	second.wantTree(want, "for the next gateway")
}

func TestStrangerTakesOverAfterTheLapse(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	want := c.tree()
	c.Stop()
	c.Options.Pool.Beat = quickBeat
	c.Open()
	former := c.Pool.Pool.Partitions()
	c.Crash()

	next := c.stranger()
	next.Open()
	for i, part := range next.Pool.Pool.Partitions() {
		if part.Leased() && former[i].Leased() {
			t.Errorf("two gateways have a lease on %s", part.Name())
		}
	}
	next.Options.Pool.Beat = 0
	next.restartAfresh()
	next.wantTree(want, "after the takeover")
}

func TestPausedOwnerAcknowledgesNothing(t *testing.T) {
	t.Parallel()
	old := populated(t, 2)
	old.Stop()
	// The old owner gets a way of its own to each server. What is held up there arrives after the takeover.
	var ways []*faultproxy.Proxy
	for i, s := range old.Servers {
		ways = append(ways, faultproxy.New(t, s.Addr().String()))
		old.Options.Pool.URLs[i] = ways[i].URL()
	}
	old.Options.Pool.Beat = quickBeat
	old.open()
	old.put("doomed@2", large)
	old.flush()
	file, dir, fs, failed := old.stat("doomed@2").Ref, old.stat("d2@2").Ref, old.FS, old.Pool.Pool.Failed()
	changes := map[string]func(*namespace.Request) error{
		"create": func(req *namespace.Request) error {
			_, err := fs.Create(req, catalog.Root, "late", namespace.Spec{Kind: xref.File})
			return err
		},
		"rename": func(req *namespace.Request) error {
			_, _, err := fs.Rename(req, namespace.Name{Dir: dir, Name: "file@1"}, namespace.Name{Dir: catalog.Root, Name: "moved"})
			return err
		},
		"write": func(req *namespace.Request) error {
			_, _, err := fs.Write(req, file, 0, noise(large), nfs3.FileSync)
			return err
		},
	}
	for _, way := range ways {
		way.Freeze()
	}
	ctx, giveUp := context.WithCancel(old.ctx)
	defer giveUp()
	var underWay sync.WaitGroup
	for name, change := range changes {
		req := old.AsRoot(ctx)
		underWay.Go(func() {
			if change(req) == nil {
				t.Errorf("the former owner acknowledged a %s that was under way", name)
			}
		})
	}

	next := old.stranger()
	next.open()
	next.remove("doomed@2")
	next.put("late", small)
	next.Options.Pool.Beat = 0
	next.restartAfresh()
	want := next.tree()

	for _, way := range ways {
		way.Thaw()
	}
	testpool.Eventually(t, "the former owner knows", func() bool { return errors.Is(context.Cause(failed), pool.ErrReplaced) })
	changes["stat"] = func(req *namespace.Request) error { _, err := fs.Stat(req, file); return err }
	changes["commit"] = func(req *namespace.Request) error { _, _, err := fs.Commit(req, file); return err }
	for name, change := range changes {
		if err := change(old.briefly()); !isWait(err) {
			t.Errorf("the former owner answered a %s with %v", name, err)
		}
	}
	giveUp()
	old.Crash()
	underWay.Wait()
	next.restartAfresh()
	next.wantTree(want, "after the former owner's late writes")
}

func TestNewerFormatIsRefused(t *testing.T) {
	for name, upgraded := range map[string][]int{"all": {0, 1}, "the root's": {0}, "another": {1}} {
		t.Run(name, func(t *testing.T) {
			c := populated(t, 2)
			c.Stop()
			for _, i := range upgraded {
				for _, twin := range stored.TwinNames("nfsq/label") {
					content, err := util.ReadFile(c.Servers[i].Disk, twin)
					c.must(err)
					label, _ := stored.OpenFrame(content, 0)
					label = bytes.Replace(label, fmt.Appendf(nil, `"format":%d`, stored.NewestFormat), fmt.Appendf(nil, `"novelty":1,"format":%d`, stored.NewestFormat+1), 1)
					c.must(util.WriteFile(c.Servers[i].Disk, twin, stored.AppendFrame(nil, label), 0o600))
				}
			}
			c.Servers = append(snugServers(t, 1), c.Servers...) // a blank one, which a hasty gateway would label
			c.Options.Pool.URLs = testpool.URLs(c.Servers)
			c.setHooks(func() faultproxy.Hook {
				return func(call *faultproxy.Call) faultproxy.Action {
					if text := describe(0, call).text; writes(text) {
						t.Errorf("it sent %s", text)
					}
					return faultproxy.Action{}
				}
			})
			_ = c.wantRefusal(fmt.Sprint("format ", stored.NewestFormat+1), "install a newer nfsq")
		})
	}
}
