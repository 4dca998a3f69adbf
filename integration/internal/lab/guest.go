package lab

import (
	_ "embed"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
)

var (
	//go:embed guest_init.sh
	guestInit string
	//go:embed guest_prelude.sh
	guestPrelude string
)

// Root is the uid that may mount in a guest; User is the other.
const Root = 0

// machines counts the guests and hosts started, to give each its own address.
var machines atomic.Int32

// Guest is a User-Mode Linux machine with the kernel's NFS client. It sees the host's files, and so has its
// tools; /mnt and /run are its own. Starting a process there takes about 50 ms, so scripts should start few.
type Guest struct {
	IP      string
	t       *testing.T
	machine *daemon
	dir     string   // holds the scripts and their output
	control net.Conn // takes a line for each script to start
	jobs    int
}

// StartGuest boots a guest that has the given programs.
func StartGuest(t *testing.T, programs ...string) *Guest {
	t.Helper()
	Require(t, append(programs, "linux.uml", "mount.nfs", "modprobe", "busybox")...)
	number := machines.Add(1) + 1
	g := &Guest{IP: fmt.Sprintf("192.0.2.%d", number), t: t, dir: Dir(t)}

	tap := fmt.Sprintf("tap%d", number)
	Must(t, execute("ip", "tuntap", "add", tap, "mode", "tap"))
	Must(t, execute("ip", "link", "set", tap, "master", "lab", "up"))
	listener, err := net.Listen("tcp", HostIP+":0")
	Must(t, err)
	defer listener.Close()

	initPath := filepath.Join(g.dir, "init")
	Must(t, os.WriteFile(initPath, []byte(guestInit), 0o755))
	self, err := os.Executable()
	Must(t, err)
	g.machine = newDaemon(t, Command{Args: []string{
		self, limitedArg, "linux.uml", "mem=1G", "rootfstype=hostfs", "rw", "quiet", "init=" + initPath, "uml_dir=" + g.dir,
		"vec0:transport=tap,ifname=" + tap + ",depth=128,gro=1", "con=null", "con0=null,fd:1",
		// The kernel hands the parameters that it does not know to init, as its environment.
		"LAB_IP=" + g.IP, "LAB_CONTROL=" + strings.Replace(listener.Addr().String(), ":", "/", 1),
		// The kernel does not save the AVX registers, and init must know that from its first instruction.
		"GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX,-AVX2,-AVX512F,-AVX512VL,-AVX512BW,-AVX_Fast_Unaligned_Load,-FMA",
	}})
	g.machine.noisy = true
	g.boot(listener)
	t.Cleanup(func() { g.control.Close() })
	return g
}

// Mount mounts an export of the host on dir. Options are added to those that find the server.
func (g *Guest) Mount(export Export, dir string, options ...string) {
	g.t.Helper()
	options = append(options, "tcp", "nolock", fmt.Sprintf("port=%d,mountport=%d", export.NFSPort, export.MountPort))
	g.Run(Root, fmt.Sprintf("mkdir -p %s; mount.nfs %s:%s %[1]s -o %[4]s", dir, HostIP, export.Path, strings.Join(options, ",")))
}

// DropCaches makes the client write out and forget what it holds, so that the server must answer for it.
func (g *Guest) DropCaches() {
	g.t.Helper()
	g.Run(Root, "sync; echo 3 >/proc/sys/vm/drop_caches")
}

// Run runs a bash script that must succeed, and returns its output. The script ends at its first failed
// command, and can use the functions of guest_prelude.sh.
func (g *Guest) Run(uid int, script string) string {
	g.t.Helper()
	return g.Start(uid, script).Wait()
}

// Job is a script running in a guest.
type Job struct {
	guest  *Guest
	path   string // of the script; its other files add a suffix
	script string
}

// Start is like Run, but does not wait.
func (g *Guest) Start(uid int, script string) *Job {
	g.t.Helper()
	g.jobs++
	job := &Job{g, filepath.Join(g.dir, fmt.Sprint("job", g.jobs)), script}
	Must(g.t, os.WriteFile(job.path, []byte(guestPrelude+script+"\n"), 0o644))
	_, err := fmt.Fprintln(g.control, uid, job.path)
	Must(g.t, err)
	g.t.Cleanup(func() {
		if g.t.Failed() && job.status() != "0\n" {
			g.t.Logf("guest script:\n%s\noutput:\n%s", job.script, abridge(job.Output()))
		}
	})
	return job
}

// Output returns what the script has printed so far, on either stream.
func (j *Job) Output() string { return contents(j.path + ".out") }

// status returns the exit code and a newline once the script has ended.
func (j *Job) status() string { return contents(j.path + ".status") }

// Signal makes the script's function signalled succeed from now on.
func (j *Job) Signal() {
	j.guest.t.Helper()
	Must(j.guest.t, os.WriteFile(j.path+".signal", nil, 0o644))
}

// AwaitLines waits until the script, which must not end, has printed n lines in all.
func (j *Job) AwaitLines(n int) {
	j.guest.t.Helper()
	Eventually(j.guest.t, "output from a guest script", func() bool {
		j.guest.machine.mustBeAlive()
		if j.status() != "" {
			j.guest.t.Fatal("the guest script ended early")
		}
		return j.Lines() >= n
	})
}

// Lines counts the lines printed so far.
func (j *Job) Lines() int { return strings.Count(j.Output(), "\n") }

// Wait waits for the script, which must succeed, and returns its output.
func (j *Job) Wait() string {
	j.guest.t.Helper()
	Eventually(j.guest.t, "the end of a guest script", func() bool {
		j.guest.machine.mustBeAlive()
		return strings.HasSuffix(j.status(), "\n")
	})
	if status := j.status(); status != "0\n" {
		j.guest.t.Fatalf("the guest script ended with exit code %s", status)
	}
	return j.Output()
}
