package gateway

import (
	"net"
	"testing"

	"nfsquared/internal/access"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testpool"
)

func TestPatience(t *testing.T) {
	var p patience
	const well, silent = 1, 2
	down := []pool.ID{silent}
	enter := func(n, size int, uses pool.ID) (all []*waiter) {
		for i := range n {
			all = append(all, new(waiter))
			p.enter(t.Context(), all[i], size)
			all[i].AdmitsPartition(uses)
		}
		return all
	}
	// pass lets seconds go by, and returns how many still wait.
	pass := func(seconds int, down []pool.ID, all []*waiter) (waiting int) {
		for range 10 * seconds {
			p.sweep(maxWait, down)
		}
		for _, w := range all {
			if w.ctx.Err() == nil {
				waiting++
			}
		}
		return waiting
	}
	admitted := func() [2]bool {
		w := &waiter{patience: &p}
		return [2]bool{w.AdmitsPartition(well), w.AdmitsPartition(silent)}
	}

	many := enter(100, 100, silent)
	equal(t, "waiting while all is well", pass(19, nil, many), 100)
	equal(t, "waiting past the limit", pass(2, nil, many), 0)

	equal(t, "a few waiting in an outage", pass(1, down, enter(10, 100, silent)), 10)
	equal(t, "admitted beside a few", admitted(), [2]bool{true, true})
	equal(t, "many more waiting", pass(1, down, enter(100, 100, silent)), longWaiters-10)
	equal(t, "admitted beside many", admitted(), [2]bool{true, false})
	equal(t, "slow calls elsewhere", pass(4, down, enter(100, 1<<20, well)), 100)

	pass(21, down, nil)
	equal(t, "large calls stuck elsewhere", pass(6, down, enter(40, 1<<20, well)), 16)
	pass(1, nil, nil)
	equal(t, "admitted afterwards", admitted(), [2]bool{true, true})
}

// p2 is well here, so only a call that is turned away before it gets there is refused.
func TestOnlyCallsThatNeedAShunnedPartitionAreTurnedAway(t *testing.T) {
	r := newRig(t)
	there, here := r.dir(r.root, "p2.there", alice, 0o755), r.dir(r.root, "p3.here", alice, 0o755)
	written, empty := r.file(here, "p2.written", alice, 0o644), r.file(here, "p2.empty", alice, 0o644)
	r.put(written, 0, noise(1, large))

	// A second server of the same engine, whose patience nothing sweeps.
	s, err := newServer(r.gateway.engine, access.Default())
	testpool.Must(t, err)
	s.patience.shunned.Store(&[]pool.ID{2})
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testpool.Must(t, err)
	rpc := oncrpc.NewServer(oncrpc.ServerOptions{}, s.programs()...)
	go func() { _ = rpc.Serve(l) }() // the calls below would show a failure
	defer rpc.Close()
	c := nfsclient.New(t, l.Addr().String).Impatient()

	for what, status := range map[string]nfs3.Status{
		"READ": c.Read(written, 0, large).Status, "WRITE": c.Write(written, 0, []byte("x"), nfs3.FileSync).Status,
		"MKDIR": c.Mkdir(there, "x", mode(0)).Status, "READDIR": c.Readdir(nfs3.ReaddirArgs{Dir: there, Count: 4096}).Status,
		"SETATTR": c.Setattr(there, mode(0)).Status, "RMDIR": c.Rmdir(r.root, "p2.there").Status,
	} {
		r.want(what, status, nfs3.ErrJukebox)
	}
	r.want("READ of a file with no bytes there", c.Read(empty, 0, large).Status, nfs3.OK)
	r.want("chmod", c.Setattr(written, mode(0o600)).Status, nfs3.OK)
	r.want("emptying", c.Setattr(written, size(0)).Status, nfs3.OK)
	r.want("REMOVE", c.Remove(here, "p2.written").Status, nfs3.OK)
}
