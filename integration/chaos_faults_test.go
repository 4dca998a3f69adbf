package integration

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/testkit/faultproxy"
)

// fault is something that goes wrong.
type fault struct {
	name  string
	needs func(poolShape) bool // nil: any pool can have it
	// strike returns with the gateways running. A fault that lasts returns what mends it.
	strike      func(*round) (mend func())
	outage      outage
	warnings    []string // the kinds, of which status must come to show one while it lasts
	fills       bool     // writers may get NOSPC
	settleFirst bool     // it needs a pool that has recovered, and an operator who leaves its server alone
	alone       bool     // it needs a round without an operator
}

// outage says whether a lasting fault may hold up the writers until it is mended.
type outage int

const (
	noOutage outage = iota
	outageOfOneCopy
	outageOfAnyPool
)

var faults = []fault{
	{name: "nothing", settleFirst: true},
	{name: "gateway killed", strike: func(r *round) func() { return restartGateway(r, r.gateway.Kill) }},
	{name: "gateway restarted", strike: func(r *round) func() { return restartGateway(r, r.gateway.Stop) }},
	{name: "gateway killed, and its directory lost", settleFirst: true, strike: func(r *round) func() {
		return restartGateway(r, func() {
			r.gateway.Kill()
			lab.Must(r.t, os.RemoveAll(r.gateway.Data))
		})
	}},
	{name: "servers start after the gateway", strike: cutPower},
	{name: "server killed", outage: outageOfOneCopy, warnings: []string{"partition-down"}, strike: func(r *round) func() {
		r.victim.Kill()
		return r.victim.Start
	}},
	{name: "server restarted", outage: outageOfOneCopy, warnings: []string{"partition-down"}, strike: func(r *round) func() {
		r.victim.Stop()
		return r.victim.Start
	}},
	{name: "server frozen", outage: outageOfOneCopy, warnings: []string{"partition-down"}, strike: func(r *round) func() {
		return r.victim.freeze()
	}},
	{name: "server lost for good", needs: hasCopies, settleFirst: true, alone: true, strike: replaceServer},
	{name: "server read-only", outage: outageOfOneCopy, warnings: []string{"read-only"}, strike: func(r *round) func() {
		return r.victim.misbehave(faultproxy.ReadOnly)
	}},
	{name: "server says JUKEBOX", strike: func(r *round) func() {
		return r.victim.misbehave(func() faultproxy.Hook { return faultproxy.CachedJukebox(10) })
	}},
	{name: "server changes its verifier", strike: func(r *round) func() {
		return r.victim.misbehave(r.victim.loseWrites)
	}},
	{
		name: "server full", needs: ownDisks, outage: outageOfOneCopy, fills: true, warnings: []string{"partition-full", "nearly-full"},
		strike: func(r *round) func() { return takeAllSpace(r.t, r.victim.disk) },
	},
	{
		name: "server out of inodes", needs: ownDisks, outage: outageOfOneCopy, fills: true, warnings: []string{"inodes", "no-inodes"},
		strike: func(r *round) func() { return takeAllInodes(r.t, r.victim.disk) },
	},
	{name: "server restored under the gateway", outage: outageOfOneCopy, settleFirst: true, strike: func(r *round) func() {
		return restoreServer(r, false)
	}},
	{name: "server restored with the gateway stopped", outage: outageOfOneCopy, settleFirst: true, strike: func(r *round) func() {
		return restoreServer(r, true)
	}},
	{name: "server restored, and the loss accepted", needs: hasOneCopy, settleFirst: true, alone: true, strike: acceptRestore},
	{name: "gateway's disk full", needs: ownDisks, strike: func(r *round) func() { return takeAllSpace(r.t, filepath.Dir(r.gateway.Data)) }},
	{name: "flood of idle connections", warnings: []string{"open-files"}, strike: flood},
	{name: "etcd killed", needs: isCluster, outage: outageOfAnyPool, warnings: []string{"etcd-away"}, strike: func(r *round) func() {
		r.etcd.Kill()
		return r.etcd.Start
	}},
}

func ownDisks(poolShape) bool     { return lab.Isolated() }
func hasOneCopy(p poolShape) bool { return p.copies == 1 }
func hasCopies(p poolShape) bool  { return p.copies > 1 }
func isCluster(p poolShape) bool  { return p.gateways > 1 }

func restartGateway(r *round, stop func()) func() {
	stop()
	r.sleep(300 * time.Millisecond)
	r.gateway.Start()
	return nil
}

// cutPower kills everything, and brings the servers back last.
func cutPower(r *round) func() {
	for _, g := range r.gateways {
		g.Kill()
	}
	for _, s := range r.servers {
		s.Kill()
	}
	for _, g := range r.gateways {
		g.Launch()
	}
	for _, i := range r.random.Perm(len(r.servers)) {
		r.sleep(time.Second)
		r.servers[i].Start()
	}
	for _, g := range r.gateways {
		g.AwaitHealthy()
	}
	return nil
}

// replaceServer writes the victim off, and adds an empty server at its address.
func replaceServer(r *round) func() {
	r.victim.Kill()
	r.disturb()
	r.awaitWarning("partition-down")
	r.gateway.Run("drain", r.victim.name, "--lost")
	lab.Must(r.t, os.RemoveAll(filepath.Join(r.victim.Dir, "nfsq")))
	r.victim.Start()
	r.gateway.Run("add", r.victim.front.URL(), "--name", r.victim.name)
	return nil
}

// takeAllSpace fills a disk with a stranger's file.
func takeAllSpace(t lab.T, disk string) (giveBack func()) {
	return asStranger(t, disk, func(dir string) error {
		file, err := os.Create(filepath.Join(dir, "big"))
		if err != nil {
			return err
		}
		defer file.Close()
		for chunk := make([]byte, 1<<20); err == nil; {
			_, err = file.Write(chunk)
		}
		return err
	})
}

func takeAllInodes(t lab.T, disk string) (giveBack func()) {
	return asStranger(t, disk, func(dir string) (err error) {
		for i := 0; err == nil; i++ {
			err = os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), nil, 0o644)
		}
		return err
	})
}

func asStranger(t lab.T, disk string, fill func(dir string) error) (giveBack func()) {
	dir := filepath.Join(disk, "stranger")
	lab.Must(t, os.Mkdir(dir, 0o755))
	if err := fill(dir); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling %s: %v", disk, err)
	}
	return func() { lab.Must(t, os.RemoveAll(dir)) }
}

// flood opens more connections than the gateway may have files. It is mended as the warning says, with a higher limit.
func flood(r *round) func() {
	const files = 512
	g := r.gateway
	lift := g.LimitFiles(files)
	g.Stop()
	g.Start()
	var crowd []net.Conn
	for i := range files + 100 {
		conn, err := net.Dial("tcp", []string{lab.Loopback(g.NFSPort), strings.TrimPrefix(g.Admin, "http://")}[i%4/3])
		lab.Must(r.t, err)
		crowd = append(crowd, conn)
	}
	return func() {
		for _, conn := range crowd {
			lab.Must(r.t, conn.Close())
		}
		lift()
		g.AwaitHealthy()
		g.Stop()
		g.Start()
	}
}
