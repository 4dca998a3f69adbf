package integration

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

// roamer is a hard mount behind a load balancer: what its gateway does not answer, it sends again to the next.
type roamer struct {
	gateways []*lab.Gateway
	home     int
	rpc      map[int]*oncrpc.Client
	xid      uint32
}

const resendAfter = 2 * time.Second

func newRoamer(t *testing.T, gateways []*lab.Gateway, number int) *roamer {
	r := &roamer{gateways: gateways, home: number, rpc: map[int]*oncrpc.Client{}, xid: uint32(number+1) << 24}
	for i, g := range gateways {
		r.rpc[i] = oncrpc.NewClient(oncrpc.ClientOptions{
			Cred: oncrpc.Credentials{Flavor: oncrpc.AuthSys, UID: lab.User, GID: lab.User},
			Dial: func(ctx context.Context) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(g.Host, fmt.Sprint(g.NFSPort)))
			},
		})
		t.Cleanup(r.rpc[i].Close)
	}
	return r
}

// call starts at the roamer's own gateway, so that one that comes back is asked at once. After JUKEBOX it takes a new xid, as Linux does.
func (r *roamer) call(ctx context.Context, procedure uint32, args xdr.Encodable, reply xdr.Decodable, status *nfs3.Status) error {
	r.xid++
	for at := r.home; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		rpc := r.rpc[at%len(r.rpc)]
		attempt, cancel := context.WithTimeout(ctx, resendAfter)
		_, err := rpc.Do(attempt, &oncrpc.Request{XID: r.xid, Program: nfs3.Program, Version: nfs3.Version, Procedure: procedure, Args: args}, reply)
		switch cancel(); {
		case errors.Is(err, oncrpc.ErrConnection), errors.Is(err, context.DeadlineExceeded):
			rpc.Drop()
			at++
		case err != nil || *status != nfs3.ErrJukebox:
			return err
		default:
			r.xid++
		}
	}
	return ctx.Err()
}

// step is one operation of a history. Its key is a name that may be in each of three
// directories, or else a register: the first bytes of a file, or the mtime of one.
type step struct {
	procedure uint32
	key       string
	dir, to   int
	value     uint64
}

type outcome struct {
	status nfs3.Status
	value  uint64
}

// follows is the model: the state of a name has a bit for each directory.
func follows(state uint64, s step, got outcome) (bool, uint64) {
	here, want := uint64(1)<<s.dir, outcome{}
	switch exists := state&here != 0; s.procedure {
	case nfs3.ProcWrite, nfs3.ProcSetattr:
		state = s.value
	case nfs3.ProcRead, nfs3.ProcGetattr:
		want.value = state
	case nfs3.ProcCreate, nfs3.ProcMkdir:
		if state |= here; exists {
			want.status = nfs3.ErrExist
		}
	default:
		switch {
		case !exists:
			want.status = nfs3.ErrNoEnt
		case s.procedure == nfs3.ProcRename:
			state = state&^here | 1<<s.to
		case s.procedure != nfs3.ProcLookup:
			state &^= here
		}
	}
	return got == want, state
}

var historyModel = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, input, output any) (bool, any) {
		return follows(state.(uint64), input.(step), output.(outcome))
	},
}

// history is clients at work on a cluster, with a directory and two files in each catalog.
type history struct {
	t                   *testing.T
	dirs, files, clocks [3]nfs3.Handle
	born                time.Time
	values              atomic.Uint64
	done                [6]atomic.Int64 // by each client

	mu    sync.Mutex // guards byKey
	byKey map[string][]porcupine.Operation
}

// homesIn makes a directory in each of the three catalogs.
func homesIn(t *testing.T, g *lab.Gateway) (dirs [3]nfs3.Handle) {
	c := dialRaw(t, g.Export)
	for i := 0; dirs[0] == nil || dirs[1] == nil || dirs[2] == nil; i++ {
		dir, err := c.create(t.Context(), nfs3.DirOp{Dir: c.root, Name: fmt.Sprint("home", i)}, true)
		lab.Must(t, err)
		dirs[g.Where(fmt.Sprint("/pool/home", i)).Home[1]-'1'] = dir
	}
	return dirs
}

// choose gives each file's bytes one writer: a WRITE that is resent to a new owner runs again, as after any server's restart.
func (h *history) choose(random *rand.Rand, client int) step {
	s := step{dir: random.IntN(3), to: random.IntN(3), value: h.values.Add(1)}
	pick := func(procedures ...uint32) uint32 { return procedures[random.IntN(len(procedures))] }
	switch random.IntN(5) {
	case 0:
		s.key, s.procedure = fmt.Sprint("mtime", s.dir), pick(nfs3.ProcSetattr, nfs3.ProcGetattr)
	case 1:
		if s.key, s.procedure = fmt.Sprint("bytes", s.dir), nfs3.ProcRead; client == 2*s.dir {
			s.procedure = nfs3.ProcWrite
		}
	case 2:
		s.key, s.procedure = fmt.Sprint("dir", random.IntN(2)), pick(nfs3.ProcMkdir, nfs3.ProcRmdir, nfs3.ProcRename, nfs3.ProcLookup)
	default:
		s.key, s.procedure = fmt.Sprint("file", random.IntN(3)), pick(nfs3.ProcCreate, nfs3.ProcRemove, nfs3.ProcRename, nfs3.ProcLookup)
	}
	return s
}

func (h *history) perform(ctx context.Context, r *roamer, s step) (got outcome, err error) {
	where, attr := nfs3.DirOp{Dir: h.dirs[s.dir], Name: s.key}, nfs3.SetAttr{Mode: nfs3.Some[uint32](0o755)}
	call := func(args xdr.Encodable, reply xdr.Decodable, status *nfs3.Status) {
		err = r.call(ctx, s.procedure, args, reply, status)
		got.status = *status
	}
	var made nfs3.CreateRes
	var changed nfs3.WccRes
	switch s.procedure {
	case nfs3.ProcCreate:
		call(&nfs3.CreateArgs{Where: where, Mode: nfs3.Guarded, Attr: attr}, &made, &made.Status)
	case nfs3.ProcMkdir:
		call(&nfs3.MkdirArgs{Where: where, Attr: attr}, &made, &made.Status)
	case nfs3.ProcRemove, nfs3.ProcRmdir:
		call(&where, &changed, &changed.Status)
	case nfs3.ProcRename:
		var res nfs3.RenameRes
		call(&nfs3.RenameArgs{From: where, To: nfs3.DirOp{Dir: h.dirs[s.to], Name: s.key}}, &res, &res.Status)
	case nfs3.ProcLookup:
		var res nfs3.LookupRes
		call(&where, &res, &res.Status)
	case nfs3.ProcSetattr:
		call(&nfs3.SetattrArgs{Handle: h.clocks[s.dir], Attr: mtimeOf(s.value)}, &changed, &changed.Status)
	case nfs3.ProcGetattr:
		var res nfs3.GetattrRes
		call(&nfs3.HandleArgs{Handle: h.clocks[s.dir]}, &res, &res.Status)
		got.value = uint64(res.Attr.Mtime.Sec)
	case nfs3.ProcWrite:
		var res nfs3.WriteRes
		call(&nfs3.WriteArgs{Handle: h.files[s.dir], Stable: nfs3.FileSync, Data: binary.BigEndian.AppendUint64(nil, s.value)}, &res, &res.Status)
	case nfs3.ProcRead:
		var res nfs3.ReadRes
		call(&nfs3.ReadArgs{Handle: h.files[s.dir], Count: 8}, &res, &res.Status)
		got.value = binary.BigEndian.Uint64(append(res.Data[:len(res.Data):len(res.Data)], make([]byte, 8)...))
	}
	return got, err
}

func mtimeOf(seconds uint64) nfs3.SetAttr {
	return nfs3.SetAttr{Mtime: nfs3.SetTime{How: nfs3.SetToClientTime, Time: nfs3.Time{Sec: uint32(seconds)}}}
}

func (h *history) work(stop context.Context, r *roamer, client int) {
	for random := rand.New(rand.NewPCG(9, uint64(client))); stop.Err() == nil; time.Sleep(15 * time.Millisecond) {
		ctx, cancel := context.WithTimeout(h.t.Context(), lab.Patience)
		s, began := h.choose(random, client), time.Since(h.born)
		got, err := h.perform(ctx, r, s)
		if cancel(); err != nil {
			h.t.Errorf("client %d: %+v: %v", client, s, err)
			return
		}
		op := porcupine.Operation{ClientId: client, Input: s, Output: got, Call: int64(began), Return: int64(time.Since(h.born))}
		if took := time.Duration(op.Return - op.Call); took > 10*time.Second {
			h.t.Logf("%s %+v took %v, from %v", nfs3.ProcName(s.procedure), s, took, h.born.Add(began).Format(time.StampMilli))
		}
		h.mu.Lock()
		h.byKey[s.key] = append(h.byKey[s.key], op)
		h.mu.Unlock()
		h.done[client].Add(1)
	}
}

// goOn waits until every client has done so many more steps.
func (h *history) goOn(steps int64) {
	var from [len(h.done)]int64
	for i := range from {
		from[i] = h.done[i].Load()
	}
	for i := range from {
		lab.Eventually(h.t, "the clients to go on", func() bool { return h.done[i].Load() >= from[i]+steps || h.t.Failed() })
	}
}

// linearizable runs clients while trouble does, and checks what they saw. The cluster ends with fsck.
func linearizable(t *testing.T, trouble func(*lab.Cluster, *history)) {
	t.Parallel()
	cluster := lab.StartCluster(t, 3)
	h := &history{t: t, dirs: homesIn(t, cluster.Gateways[1]), born: time.Now(), byKey: map[string][]porcupine.Operation{}}
	c := dialRaw(t, cluster.Gateways[2].Export)
	for i, dir := range h.dirs {
		var errs [3]error
		var res nfs3.WccRes
		h.files[i], errs[0] = c.create(t.Context(), nfs3.DirOp{Dir: dir, Name: "bytes"}, false)
		h.clocks[i], errs[1] = c.create(t.Context(), nfs3.DirOp{Dir: dir, Name: "mtime"}, false)
		errs[2] = c.call(t.Context(), nfs3.ProcSetattr, &nfs3.SetattrArgs{Handle: h.clocks[i], Attr: mtimeOf(0)}, &res, &res.Status)
		lab.Must(t, errors.Join(errs[:]...))
	}
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	t.Cleanup(clients.Wait)
	for i := range h.done {
		r := newRoamer(t, cluster.Gateways, i)
		clients.Go(func() { h.work(ctx, r, i) })
	}
	h.goOn(30)
	trouble(cluster, h)
	cluster.Settle()
	h.goOn(30)
	stop()
	clients.Wait()
	h.check()
}

func (h *history) check() {
	steps := 0
	for key, ops := range h.byKey {
		steps += len(ops)
		result, info := porcupine.CheckOperationsVerbose(historyModel, ops, lab.Patience)
		if result == porcupine.Ok {
			continue
		}
		explained := 0
		for _, partial := range info.PartialLinearizations()[0] {
			explained = max(explained, len(partial))
		}
		h.t.Errorf("the history of %s is %s, near:", key, result)
		for _, op := range ops[max(explained-8, 0):min(explained+8, len(ops))] {
			s := op.Input.(step)
			h.t.Logf("%v to %v: client %d: %s %+v: %+v", time.Duration(op.Call), time.Duration(op.Return), op.ClientId, nfs3.ProcName(s.procedure), s, op.Output)
		}
	}
	h.t.Logf("checked %d steps", steps)
}

// without logs how long it takes from a gateway's loss until another answers for every catalog.
func (h *history) without(c *lab.Cluster, g *lab.Gateway, how string, lose func()) {
	witness, began := dialRaw(h.t, c.Others(g)[0].Export), time.Now()
	lose()
	for _, dir := range h.dirs {
		_, err := witness.create(h.t.Context(), nfs3.DirOp{Dir: dir, Name: fmt.Sprint("witness", h.values.Add(1))}, false)
		lab.Must(h.t, err)
	}
	h.t.Logf("%s: every catalog took a change after %v", how, time.Since(began).Round(time.Millisecond))
	h.goOn(2)
}

func TestClusterHistoryThroughKills(t *testing.T) {
	linearizable(t, func(c *lab.Cluster, h *history) {
		for _, partition := range []string{"p1", "p2"} {
			g := c.Owner(partition)
			h.without(c, g, "kill -9 of the owner of "+partition, g.Kill)
			g.Start()
			c.Settle()
			h.goOn(20)
		}
	})
}

func TestClusterHistoryThroughCleanStops(t *testing.T) {
	linearizable(t, func(c *lab.Cluster, h *history) {
		for _, partition := range []string{"p1", "p2", "p3", "p1"} {
			g := c.Owner(partition)
			h.without(c, g, "a clean stop of the owner of "+partition, g.Stop)
			g.Start()
			c.Settle()
			h.goOn(20)
		}
	})
}

func TestClusterHistoryThroughPauses(t *testing.T) {
	linearizable(t, func(c *lab.Cluster, h *history) {
		for _, partition := range []string{"p1", "p3"} {
			var resume func()
			g := c.Owner(partition)
			h.without(c, g, "SIGSTOP of the owner of "+partition, func() { resume = g.Pause() })
			resume()
			c.Settle()
			h.goOn(20)
		}
	})
}

func TestClusterHistoryThroughUnplugging(t *testing.T) {
	linearizable(t, func(c *lab.Cluster, h *history) {
		var mend func()
		g := c.Owner("p1")
		h.without(c, g, "the leader's cable pulled", func() { mend = g.Machine().Unplug() })
		mend()
	})
}

// The gateway that is cut off still reaches the partitions, and clients still reach it.
func TestClusterHistoryThroughPartialCuts(t *testing.T) {
	linearizable(t, func(c *lab.Cluster, h *history) {
		var mend func()
		g := c.Owner("p1")
		others := c.Others(g)
		h.without(c, g, "the leader cut off from etcd and its peers", func() {
			mend = g.Machine().CutFrom(c.EtcdHost, others[0].Machine(), others[1].Machine())
		})
		if g.Healthy() {
			t.Error("a gateway that has lost its lease calls itself healthy")
		}
		mend()
		c.Settle()

		mend = others[0].Machine().CutFrom(others[1].Machine())
		time.Sleep(3 * resendAfter) // both keep their leases, and nothing shows the cut
		mend()
	})
}

func TestClusterHistoryThroughLossOfEtcd(t *testing.T) {
	linearizable(t, func(c *lab.Cluster, h *history) {
		for _, wiped := range []bool{false, true} {
			if c.Etcd.Kill(); wiped {
				c.Etcd.Wipe()
			} else {
				awaitNoEtcd(t, c)
			}
			began := time.Now()
			c.Etcd.Start()
			c.Settle()
			h.goOn(20)
			t.Logf("etcd started again, wiped %v: the clients were at work after %v", wiped, time.Since(began).Round(time.Millisecond))
		}
	})
}

func TestClusterHistoryThroughDeletedKeys(t *testing.T) {
	linearizable(t, func(c *lab.Cluster, h *history) {
		client, err := etcd.New(etcd.Config{Endpoints: []string{c.Etcd.Endpoint}, Logger: zap.NewNop()})
		lab.Must(t, err)
		defer client.Close()
		// All of the pool's, which leaves the leases and the team's name.
		keys, err := client.Get(t.Context(), "nfsq/", etcd.WithPrefix())
		lab.Must(t, err)
		pool, _, _ := strings.Cut(string(keys.Kvs[0].Key), "/catalogs/")
		deleted, err := client.Delete(t.Context(), pool+"/", etcd.WithPrefix())
		if lab.Must(t, err); deleted.Deleted != 6 {
			t.Fatalf("%s had %d keys", pool, deleted.Deleted)
		}
		lab.Eventually(t, "a gateway to notice", func() bool {
			return slices.ContainsFunc(c.Gateways, func(g *lab.Gateway) bool { return strings.Contains(g.Stderr(), "were deleted") })
		})
	})
}

// The client gives up on a gateway that cannot reach the owner. That gateway must not pass the calls on when it can.
func TestClusterDeliversNoCallThatWasGivenUp(t *testing.T) {
	t.Parallel()
	c := lab.StartCluster(t, 3)
	h := &history{t: t, dirs: homesIn(t, c.Gateways[1])}
	other, owner, cutOff := c.Owner("p1"), c.Owner("p2"), c.Owner("p3")
	var err error
	h.files[1], err = dialRaw(t, other.Export).create(t.Context(), nfs3.DirOp{Dir: h.dirs[1], Name: "bytes"}, false)
	lab.Must(t, err)
	do := func(r *roamer, s step) outcome {
		s.dir, s.key = 1, "name"
		got, err := h.perform(t.Context(), r, s)
		lab.Must(t, err)
		return got
	}
	roaming, direct := newRoamer(t, []*lab.Gateway{cutOff, other}, 0), newRoamer(t, []*lab.Gateway{other}, 1)
	mend := cutOff.Machine().CutFrom(owner.Machine())
	do(roaming, step{procedure: nfs3.ProcWrite, value: 1})
	do(roaming, step{procedure: nfs3.ProcRemove})
	do(direct, step{procedure: nfs3.ProcWrite, value: 2})
	do(direct, step{procedure: nfs3.ProcCreate})
	owner.Stop()
	owner.Start()
	mend()
	c.Settle()
	if got := do(roaming, step{procedure: nfs3.ProcRead}); got.value != 2 {
		t.Errorf("the file reads %+v", got)
	}
	if got := do(roaming, step{procedure: nfs3.ProcLookup}); got.status != nfs3.OK {
		t.Errorf("the name is %v", got.status)
	}
}

func awaitNoEtcd(t *testing.T, c *lab.Cluster) {
	for _, g := range c.Gateways {
		lab.Eventually(t, "the gateway to stop serving", func() bool { return !g.Healthy() })
	}
	wantWarning(t, c.Gateways[1], "out of touch with etcd")
	for _, g := range c.Gateways {
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		raw := dialRaw(t, g.Export)
		_, err := raw.lookup(ctx, nfs3.DirOp{Dir: raw.root, Name: "home0"})
		if cancel(); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a gateway without a lease answers a lookup: %v", err)
		}
	}
}
