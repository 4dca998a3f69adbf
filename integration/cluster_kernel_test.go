package integration

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
)

// shownInManual writes out a configuration that the manual shows, with the lab's addresses in place of its own.
func shownInManual(t *testing.T, program string, oldAndNew ...string) (path string) {
	manual, err := os.ReadFile(lab.Source("docs/cluster.md"))
	lab.Must(t, err)
	shown := regexp.MustCompile("(?s)```" + program + "\n(.*?)```").FindSubmatch(manual)
	if shown == nil {
		t.Fatal("docs/cluster.md shows no configuration of", program)
	}
	path = filepath.Join(lab.Dir(t), program+".conf")
	writeFile(t, path, []byte(strings.NewReplacer(oldAndNew...).Replace(string(shown[1]))))
	return path
}

func startHAProxy(t *testing.T, on *lab.Host, gateways []*lab.Gateway) {
	path := shownInManual(t, "haproxy", "192.0.2.10", on.IP, "192.0.2.11", gateways[0].Host, "192.0.2.12", gateways[1].Host, "192.0.2.13", gateways[2].Host)
	lab.Command{Args: []string{"haproxy", "-db", "-f", path}}.On(on).Start(t, func() bool {
		conn, err := net.Dial("tcp", on.IP+":2049")
		return err == nil && conn.Close() == nil
	})
}

// Each guest mounts a gateway that does not lead on /mnt/alone. The first also mounts HAProxy on /mnt/any.
func TestKernelCluster(t *testing.T) {
	t.Parallel()
	lab.Require(t, "haproxy", "gcc", "rpc.statd", "sm-notify", "flock", "ss")
	proxy := lab.StartHost(t)
	c := lab.StartCluster(t, 3, "--grace=9s", "--proxy-from", proxy.IP)
	leader := c.Owner("p1")
	others := c.Others(leader)
	startHAProxy(t, proxy, c.Gateways)

	locker := buildLocker(t)
	l := &lockLab{t: t, alone: others[0], one: &lockGuest{lab.StartGuest(t), "one", statdDir(t), locker}}
	l.two = &lockGuest{lab.StartGuest(t), "two", statdDir(t), locker}
	// The proxy's own address is not among them.
	leader.Run("volume", "set", "pool", "--allow", l.one.IP+"(rw)", "--allow", l.two.IP+"(rw)", "--allow", "127.0.0.1(ro,insecure)")
	mount := func(host, dir string) string {
		return fmt.Sprintf("mkdir %s; mount.nfs %s:/pool %[1]s -o vers=3,proto=tcp,mountproto=tcp\n", dir, host)
	}
	mounting := l.one.Start(lab.Root, l.one.startDaemons()+mount(others[0].Host, "/mnt/alone")+mount(proxy.IP, "/mnt/any"))
	l.two.Run(lab.Root, l.two.startDaemons()+mount(others[1].Host, "/mnt/alone"))
	mounting.Wait()

	l.one.start(`mkdir -p a/b c; echo first >a/b/file`).Wait()
	l.two.start(`equal "$(<a/b/file)" first; mv a/b c/; echo second >>c/b/file`).Wait()
	l.one.start(`equal "$(tail -1 c/b/file)" second; equal "$(ls a)" ""`).Wait()
	l.checkLocksThroughFailover(c, leader)
	l.checkCopyThroughLoss(c, proxy)
}

func (l *lockLab) checkLocksThroughFailover(c *lab.Cluster, leader *lab.Gateway) {
	hold := func(file string) string { return "exec 4<>" + file + "; flock 4; pause" }
	first := l.one.start(hold("turns"))
	first.AwaitLines(1)
	second := l.two.start(hold("turns"))
	l.awaitLocks(l.alone, l.one.has("turns", "write"), l.two.has("turns", "write?"))
	finish(first)
	began := time.Now()
	second.AwaitLines(1)
	l.t.Logf("the waiter had its lock after %v", time.Since(began).Round(time.Millisecond))
	if strings.Contains(leader.Stderr(), "cannot tell a client") {
		l.t.Errorf("the waiter was not called back:\n%s", leader.Stderr())
	}
	proxied := l.one.start(hold("/mnt/any/proxied"))
	proxied.AwaitLines(1)

	leader.Kill()
	lab.Eventually(l.t, "the end of the next leader's grace period", func() bool {
		return strings.Contains(c.Others(leader)[0].Stderr()+c.Others(leader)[1].Stderr(), "the grace period for locks is over")
	})
	l.awaitLocks(l.alone, l.two.has("turns", "write"), l.one.has("proxied", "write"))
	l.one.start(`equal "$(flock --nonblock turns true || echo $?)" 1`).Wait()
	finish(second, proxied)
	leader.Start()
	c.Settle()
}

func (l *lockLab) checkCopyThroughLoss(c *lab.Cluster, proxy *lab.Host) {
	source := lab.Dir(l.t)
	for i := range 24 {
		name := fmt.Sprintf("dir%d/file%d", i%4, i)
		writeFile(l.t, filepath.Join(source, name), noise(name, i*i<<10))
	}
	// It copies again and again, so that the loss meets a copy under way.
	copying := l.one.start(fmt.Sprintf(`
		for ((n = 0; ; n++)); do cp -a %s /mnt/any/copy$n; echo copied; if signalled; then break; fi; done
	`, source))
	copying.AwaitLines(1)
	for _, g := range c.Gateways {
		if !strings.Contains(proxy.Run("ss", "-Htn", "state", "established", "dst", g.Host+":2049"), g.Host) {
			continue
		}
		began := time.Now()
		g.Kill()
		copying.AwaitLines(copying.Lines() + 2)
		l.t.Logf("two more copies took %v", time.Since(began).Round(time.Millisecond))
		finish(copying)
		g.Start()
		c.Settle()
		for n := range copying.Lines() {
			wantTree(l.t, l.alone, fmt.Sprint("/pool/copy", n), source)
		}
		return
	}
	l.t.Fatal("HAProxy has no connection to a gateway")
}
