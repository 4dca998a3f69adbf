package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

// lockLab has two guests that mount two gateways with no options. The gateway on
// /mnt/alone is its host's portmapper and status monitor. The one on /mnt/beside
// shares its host with rpcbind and rpc.statd.
type lockLab struct {
	t             *testing.T
	alone, beside *lab.Gateway
	one, two      *lockGuest
	watched       string // where the host's rpc.statd lists whom it watches
}

type lockGuest struct {
	*lab.Guest
	name, state, locker string // state is the directory of its rpc.statd
}

type lockListing struct {
	Locks []struct {
		Path, Address, Kind string
		Waiting             bool
	}
}

func TestKernelLocks(t *testing.T) {
	t.Parallel()
	l := startLockLab(t)
	l.checkFlock()
	l.checkRanges()
	l.checkCounter()
	l.checkSQLite()
	l.checkGatewayKills()
	l.checkClientReboot()
	l.checkCommand()
}

func startLockLab(t *testing.T) *lockLab {
	lab.Require(t, "gcc", "rpc.statd", "sm-notify", "sqlite3", "flock")
	locker := buildLocker(t)

	const grace = "--grace=9s" // Linux asks again every 5 s
	l, shared, state := &lockLab{t: t}, lab.StartHost(t), statdDir(t)
	l.alone = lab.StartGateway(t, lab.GatewayOptions{Host: lab.StartHost(t), Flags: []string{grace}})
	shared.StartRpcbind()
	l.beside = lab.StartGateway(t, lab.GatewayOptions{Host: shared, Flags: []string{grace, "--listen", shared.IP + ":2049"}})
	// At first rpc.statd comes after the gateway. When that restarts, it is the other way round.
	lab.Command{Args: []string{"rpc.statd", "--foreground", "--no-notify", "--port", "662", "-P", state}}.On(shared).Start(t, func() bool {
		return slices.Contains(shared.Registrations(), "100024 1 udp 0.0.0.0.2.150")
	})
	l.watched = filepath.Join(state, "sm")

	l.one = &lockGuest{lab.StartGuest(t), "one", statdDir(t), locker}
	mounting := l.mount(l.one)
	l.two = &lockGuest{lab.StartGuest(t), "two", statdDir(t), locker}
	l.mount(l.two).Wait()
	mounting.Wait()
	return l
}

func buildLocker(t *testing.T) string {
	locker := filepath.Join(lab.Dir(t), "locker")
	lab.Command{Args: []string{"gcc", "-Wall", "-Werror", "-o", locker, "testdata/locker.c"}}.Run(t)
	return locker
}

func statdDir(t *testing.T) string {
	dir := lab.Dir(t)
	for _, name := range []string{"sm", "sm.bak"} {
		lab.Must(t, os.Mkdir(filepath.Join(dir, name), 0o755))
	}
	return dir
}

// startDaemons is what a client runs as it boots.
func (g *lockGuest) startDaemons() string {
	return fmt.Sprintf("busybox hostname %s; mkdir /run/rpcbind; rpcbind; rpc.statd --no-notify -P %s; sm-notify -P %[2]s\n", g.name, g.state)
}

func (l *lockLab) mount(g *lockGuest) *lab.Job {
	return g.Start(lab.Root, g.startDaemons()+fmt.Sprintf(`
		mkdir /mnt/alone /mnt/beside
		mount.nfs %s:/pool /mnt/alone
		mount.nfs %s:/pool /mnt/beside`, l.alone.Host, l.beside.Host))
}

// start runs a user's script in /mnt/alone. Its function hold takes a lock until the signal, and try prints what is in the way of one.
func (g *lockGuest) start(script string) *lab.Job {
	return g.Start(lab.User, fmt.Sprintf(`
		cd /mnt/alone
		hold() { %s hold "$@" "$0.signal"; }
		try() { %[1]s try "$@"; }
		`, g.locker)+script)
}

// awaitLocks waits until nfsq locks lists exactly these, as "PATH ADDRESS KIND", with a question mark for a waiter.
func (l *lockLab) awaitLocks(gateway *lab.Gateway, want ...string) {
	l.t.Helper()
	var last []string
	lab.Eventually(l.t, fmt.Sprint("the locks ", want), func() bool {
		var got []string
		for _, lock := range lab.JSON[lockListing](gateway, "locks").Locks {
			got = append(got, fmt.Sprint(lock.Path, " ", lock.Address, " ", lock.Kind, map[bool]string{true: "?"}[lock.Waiting]))
		}
		if !slices.Equal(got, last) && !slices.Equal(got, want) {
			l.t.Logf("the locks are %v", got)
		}
		last = got
		return slices.Equal(got, want)
	})
}

func (g *lockGuest) has(file, kind string) string { return "/pool/" + file + " " + g.IP + " " + kind }

func finish(jobs ...*lab.Job) {
	for _, job := range jobs {
		job.Signal()
		job.Wait()
	}
}

func (l *lockLab) checkFlock() {
	reader := l.one.start(`exec 4<>flocked; flock --shared 4; pause`)
	reader.AwaitLines(1)
	writer := l.two.start(`
		exec 4<>flocked
		flock --shared --nonblock 4; flock --unlock 4
		equal "$(flock --nonblock 4 || echo $?)" 1
		equal "$(flock --timeout 0.3 4 || echo $?)" 1
		pause
		flock 4`)
	writer.AwaitLines(1)
	l.awaitLocks(l.alone, l.one.has("flocked", "read")) // the wait that timed out was cancelled
	writer.Signal()
	l.awaitLocks(l.alone, l.one.has("flocked", "read"), l.two.has("flocked", "write?"))
	finish(reader, writer)
}

func (l *lockLab) checkRanges() {
	holder := l.one.start(`hold ranges r 10 10 & hold ranges w 5000000000 0; wait $!`)
	holder.AwaitLines(2)
	l.two.start(`
		equal "$(try ranges r 0 5000000000)" free
		equal "$(try ranges w 0 10)" free
		equal "$(try ranges w 19 1)" "r 10 10"
		equal "$(try ranges r 20 0)" "w 5000000000 0"`).Wait()
	finish(holder)
	l.awaitLocks(l.alone)
}

func (l *lockLab) checkCounter() {
	const steps = 100
	// Both queue behind a gate. It is a flock, which a guest's own kernel does not hold against an fcntl lock.
	gate := l.one.start(`head -c 8 /dev/zero >counter; exec 4<counter; flock --shared 4; pause`)
	gate.AwaitLines(1)
	want := []string{l.one.has("counter", "read")}
	var counters []*lab.Job
	for _, g := range []*lockGuest{l.one, l.two} {
		counters, want = append(counters, g.start(fmt.Sprint(g.locker, " count counter ", steps))), append(want, g.has("counter", "write?"))
		l.awaitLocks(l.alone, want...)
	}
	finish(gate)
	var seen []int
	for _, counter := range counters {
		for _, word := range strings.Fields(counter.Wait()) {
			number, err := strconv.Atoi(word)
			lab.Must(l.t, err)
			seen = append(seen, number)
		}
	}
	if slices.IsSorted(seen) {
		l.t.Error("the guests did not take turns")
	}
	if slices.Sort(seen); len(slices.Compact(seen)) != 2*steps {
		l.t.Errorf("steps were lost: %v", seen)
	}
	l.two.start(fmt.Sprintf(`equal $(od -An -td8 counter) %d`, 2*steps)).Wait()
}

func (l *lockLab) checkSQLite() {
	const rows = 20
	l.one.start(`sqlite3 db 'create table t(guest, data); create index i on t(data)'`).Wait()
	var writers []*lab.Job
	for _, g := range []*lockGuest{l.one, l.two} {
		// Each waits for a row of the other, so they are at work together.
		insert := fmt.Sprintf("begin immediate; insert into t values('%s', randomblob(3000)); commit;", g.name)
		writers = append(writers, g.start(fmt.Sprintf(`
			sql() { sqlite3 -bail -cmd '.timeout 120000' db "$1"; }
			sql "%s"
			until [[ $(sql 'select count(distinct guest) from t') == 2 ]]; do :; done
			sql "%s"`, insert, strings.Repeat(insert, rows-1))))
	}
	finish(writers...)
	l.two.start(fmt.Sprintf(`equal "$(sqlite3 db 'pragma integrity_check; select count(*) from t group by guest' | xargs)" "ok %d %[1]d"`, rows)).Wait()
}

// checkGatewayKills leaves the first guest with a lock at each gateway.
func (l *lockLab) checkGatewayKills() {
	l.one.start(`hold kept w 3 4 & hold /mnt/beside/kept w 3 4`).AwaitLines(2)
	for _, gateway := range []*lab.Gateway{l.alone, l.beside} {
		gateway.Kill()
		gateway.Start()
	}
	l.two.start(`
		try /mnt/beside/kept w 0 0 >~/beside &
		equal "$(try kept w 0 0)" "w 3 4"
		wait $!
		equal "$(<~/beside)" "w 3 4"`).Wait()
}

func (l *lockLab) checkClientReboot() {
	waiter := l.two.start(`hold kept w 0 0 & hold /mnt/beside/kept w 0 0`)
	for _, gateway := range []*lab.Gateway{l.alone, l.beside} {
		l.awaitLocks(gateway, l.one.has("kept", "write"), l.two.has("kept", "write?"))
	}
	lab.Eventually(l.t, "rpc.statd to watch the guest", func() bool {
		_, err := os.Stat(filepath.Join(l.watched, l.one.IP))
		return err == nil
	})
	l.one.Reboot()
	l.one.Run(lab.Root, l.one.startDaemons())
	waiter.AwaitLines(2)
}

func (l *lockLab) checkCommand() {
	got := strings.Fields(l.alone.Run("locks"))
	if len(got) == 14 {
		got[10] = "N"
	}
	if want := "PATH CLIENT NAME OWNER KIND BYTES STATE /pool/kept " + l.two.IP + " two N write 0-end held"; strings.Join(got, " ") != want {
		l.t.Errorf("nfsq locks prints %q, want %q", got, want)
	}
	if result := l.alone.Command("locks", "--free", "three").Try(l.t); result.Code == 0 || !strings.Contains(result.Stderr, `no client "three"`) {
		l.t.Errorf("freeing a stranger: %+v", result)
	}
	if out := l.alone.Run("locks", "--free", "two") + l.alone.Run("locks"); out != "Freed 1 lock of two.\nNo locks are held.\n" {
		l.t.Errorf("freeing a client prints %q", out)
	}
}
