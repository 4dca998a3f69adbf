// Package lab runs the built nfsq binary among real NFS clients and servers on one machine.
//
// As root on Linux, the tests run in network, mount and process namespaces that end with them: they take no
// port of the host and leave no process behind. Elsewhere they run on loopback, and those that call Require
// are skipped, or fail when CI=true.
//
// Whatever a test starts is stopped when the test ends, last first, and shows its log if the test failed.
// Start servers, then the gateway, then clients.
package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// HostIP is where guests reach the tests' servers; Network holds it and every guest.
const (
	HostIP  = "192.0.2.1"
	Network = "192.0.2.0/24"
)

const (
	// workEnv hands the work directory to the copy of the test binary that runs in the namespaces.
	workEnv = "NFSQ_LAB_WORK"
	// limitedArg has a copy of the test binary become the program that follows; see denials.
	limitedArg = "--become-limited"
)

// inNamespaces is the command prefix that isolates a program and ends it with its caller.
var inNamespaces = []string{
	"setpriv", "--pdeathsig", "KILL", "unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc",
}

// Set by Main before any test runs.
var (
	work  string // holds the binary and every test's files
	noLab error  // why the tests are not isolated, or nil
)

// Main builds nfsq, runs the tests, isolated if it can, and returns the exit code. Call it from TestMain.
func Main(m *testing.M) int { return Run(Options{}, m.Run) }

// Options configure Run.
type Options struct {
	Nfsq string // a binary to use instead of building one
	Keep bool   // leave the files behind
}

// Run is Main for any program, which it starts again with the same arguments to isolate it.
func Run(options Options, body func() int) int {
	code, err := run(options, body)
	if err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
		return 1
	}
	return code
}

func run(options Options, body func() int) (code int, err error) {
	if len(os.Args) > 2 && os.Args[1] == limitedArg {
		return 0, execLimited(os.Args[2:])
	}
	if work = os.Getenv(workEnv); work != "" {
		if err := setUpNamespaces(); err != nil {
			return 0, err
		}
		return body(), nil
	}
	// Not under TMPDIR: other users must reach it, and the paths of Unix sockets must stay short.
	if work, err = os.MkdirTemp("/tmp", "nfsq-lab-"); err != nil {
		return 0, err
	}
	if options.Keep {
		defer fmt.Fprintln(os.Stderr, "The files are kept in", work)
	} else {
		defer func() { err = errors.Join(err, os.RemoveAll(work)) }()
	}
	if err := errors.Join(os.Chmod(work, 0o755), os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")); err != nil {
		return 0, err
	}
	if err := build(options.Nfsq); err != nil {
		return 0, err
	}
	if noLab = canIsolate(); noLab != nil {
		return body(), nil
	}
	return runIsolated()
}

// build compiles nfsq, with the race detector if the tests have it.
func build(given string) error {
	if given != "" {
		return execute("cp", "--", given, filepath.Join(work, "nfsq"))
	}
	args := []string{"go", "build", "-buildvcs=false", "-o", filepath.Join(work, "nfsq")}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	return execute(append(args, "nfsquared/cmd/nfsq")...)
}

func canIsolate() error {
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		return errors.New("needs root on Linux")
	}
	if err := execute(slices.Concat(inNamespaces, []string{"ip", "link", "add", "lab", "type", "bridge"})...); err != nil {
		return fmt.Errorf("needs namespaces and the Debian package iproute2: %w", err)
	}
	return nil
}

// runIsolated runs the test binary again, in new namespaces.
func runIsolated() (int, error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	// The parent-death signal follows the thread that started the child.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// An interrupt ends the namespaces and spares this process, which has their files to remove.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cmd := exec.CommandContext(ctx, inNamespaces[0], slices.Concat(inNamespaces[1:], []string{self}, os.Args[1:])...)
	cmd.Env = append(os.Environ(), workEnv+"="+work)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		return 0, err
	}
	return cmd.ProcessState.ExitCode(), nil
}

func setUpNamespaces() error {
	// The bridge gets a fixed hardware address; it would otherwise change as guests come and go.
	return execute("sh", "-ec", `
		mount -t tmpfs run /run
		mkdir /run/rpcbind
		ip link set lo up
		ip link add lab address 02:00:00:00:00:01 type bridge
		ip addr add `+HostIP+`/24 dev lab
		ip addr add `+HostIPv6+`/64 dev lab nodad || true # only the tests of hosts need IPv6
		ip link set lab up`)
}

func execute(args ...string) error {
	if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", strings.Join(args, " "), err, out)
	}
	return nil
}

// binary returns the path of the built nfsq.
func binary() string {
	dependOnSources()
	return filepath.Join(work, "nfsq")
}

// Source returns the path of a file of the module that holds the working directory.
func Source(name string) string {
	for dir, _ := os.Getwd(); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return filepath.Join(dir, name)
		}
	}
	return name
}

// dependOnSources makes go test's result cache notice changes to nfsq, which the tests do not import:
// the cache keys on the directories that a running test reads.
var dependOnSources = sync.OnceFunc(func() {
	_ = fs.WalkDir(os.DirFS(Source(".")), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != "." && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		return err
	})
})

// Isolated reports whether the tests have a network of their own, where fixed ports are free.
func Isolated() bool { return noLab == nil }

// Require ends the test unless it is isolated and has the given programs.
func Require(t T, programs ...string) {
	t.Helper()
	if noLab != nil {
		unavailable(t, noLab.Error())
	}
	RequirePrograms(t, programs...)
}

// debianPackages names the packages of those programs whose package is called something else.
var debianPackages = map[string]string{
	"busybox":         "busybox-static",
	"etcd":            "etcd-server",
	"ganesha.nfsd":    "nfs-ganesha nfs-ganesha-vfs",
	"glusterd":        "glusterfs-server nfs-ganesha-gluster",
	"linux.uml":       "user-mode-linux",
	"modprobe":        "kmod",
	"mount.nfs":       "nfs-common",
	"nfs-cat":         "libnfs-utils",
	"nfs-cp":          "libnfs-utils",
	"nfs-ls":          "libnfs-utils",
	"rpc.statd":       "nfs-common",
	"rpcinfo":         "rpcbind",
	"showmount":       "nfs-common",
	"rpc.nfsd":        "nfs-kernel-server",
	"systemd-analyze": "systemd",
}

// RequirePrograms ends the test unless the programs are installed.
func RequirePrograms(t T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			unavailable(t, fmt.Sprintf("needs %s: apt-get install %s", program, cmp.Or(debianPackages[program], program)))
		}
	}
}

func unavailable(t T, why string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(why)
	}
	t.Skip(why)
}
