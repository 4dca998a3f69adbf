package integration

import (
	"fmt"
	"testing"

	"nfsquared/integration/internal/lab"
)

func TestKernelLockOwners(t *testing.T) {
	t.Parallel()
	lab.Require(t, "gcc", "rpc.statd", "sm-notify", "flock")
	const second = "192.0.2.249"
	l, host := &lockLab{t: t}, lab.StartHost(t)
	host.Run("ip", "addr", "add", second+"/24", "dev", "eth0")
	l.alone = lab.StartGateway(t, lab.GatewayOptions{Host: host})
	l.beside = lab.StartGateway(t, lab.GatewayOptions{Host: lab.StartHost(t)})
	g := &lockGuest{lab.StartGuest(t), "one", statdDir(t), buildLocker(t)}
	statd := "rpc.statd --foreground --no-notify -P " + g.state + " >/dev/null 2>&1 & echo $! >/run/own-statd\n" +
		"until rpcinfo -T udp 127.0.0.1 status >/dev/null 2>&1; do sleep 0.1; done\n"
	g.Run(lab.Root, "busybox hostname one; mkdir /run/rpcbind; rpcbind\n"+statd+fmt.Sprintf(`
		mkdir /mnt/alone /mnt/second /mnt/beside
		mount.nfs %s:/pool /mnt/alone
		mount.nfs %s:/pool /mnt/second
		mount.nfs %s:/pool /mnt/beside
		echo text >/mnt/alone/readable; chmod 644 /mnt/alone/readable`, host.IP, second, l.beside.Host))

	// The first lock at each address has the owner number 0.
	holder := g.start(`exec 4<>shared; flock 4; pause`)
	holder.AwaitLines(1)
	if got := g.start(`flock --nonblock /mnt/second/shared true || echo refused`).Wait(); got != "refused\n" {
		t.Errorf("an exclusive lock that is held by another address: %q", got)
	}
	if got := g.start(`flock --exclusive readable echo granted || true`).Wait(); got != "granted\n" {
		t.Errorf("flock -x on a file that can only be read: %q", got)
	}

	// sm-notify raises the state number at boot, often after rpc.statd has read it. The next rpc.statd has the new one.
	g.Run(lab.Root, fmt.Sprintf(`
		kill $(</run/own-statd)
		while rpcinfo -T udp 127.0.0.1 status >/dev/null 2>&1; do sleep 0.1; done
		printf '\x63\0\0\0' >%s/state
		`, g.state)+statd)
	g.start(`
		flock /mnt/beside/other true
		equal $(</proc/sys/fs/nfs/nsm_local_state) 99
		flock other true`).Wait()
	l.awaitLocks(l.alone, g.has("shared", "write"))
	waiter := g.start(`flock /mnt/second/shared true`)
	l.awaitLocks(l.alone, g.has("shared", "write"), g.has("shared", "write?"))
	finish(holder)
	waiter.Wait()
}
