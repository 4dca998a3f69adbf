package lab

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// Command is a program to run on the host.
type Command struct {
	Args    []string
	Dir     string
	NonRoot bool          // run as User if the tests run as root
	Timeout time.Duration // in place of Patience
}

// Nfsq returns a command that runs the built binary.
func Nfsq(args ...string) Command { return Command{Args: append([]string{binary()}, args...)} }

func (c Command) String() string {
	return strings.Join(append([]string{filepath.Base(c.Args[0])}, c.Args[1:]...), " ")
}

func (c Command) prepare(ctx context.Context) *exec.Cmd {
	cmd := exec.CommandContext(ctx, c.Args[0], c.Args[1:]...)
	cmd.Dir = c.Dir
	// A race must end the process at once: one that gets killed has no exit code to report it with.
	cmd.Env = append(cmd.Environ(), "GORACE=halt_on_error=1 atexit_sleep_ms=0", "NFSQ_DATA=")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: Isolated()}
	if c.NonRoot && os.Geteuid() == 0 {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: User, Gid: User}
	}
	return cmd
}

// Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Try runs the command to its end, whatever its exit code.
func (c Command) Try(t T) Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), cmp.Or(c.Timeout, Patience))
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := c.prepare(ctx)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("%s did not finish: %v\n%s%s", c, err, &stdout, &stderr)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Run runs a command that must succeed, and returns its standard output.
func (c Command) Run(t T) string {
	t.Helper()
	result := c.Try(t)
	if result.Code != 0 {
		t.Fatalf("%s: exit %d\n%s%s", c, result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// daemon is a long-lived program that can be started again and again.
type daemon struct {
	t       T
	command Command
	logs    string        // the directory of its output, two files for each start
	noisy   bool          // its log is worth showing only if it ends by itself
	starts  int           // so far
	cmd     *exec.Cmd     // nil while stopped
	exited  chan struct{} // closed once cmd has ended
}

func newDaemon(t T, command Command) *daemon {
	t.Helper()
	d := &daemon{t: t, command: command, logs: Dir(t)}
	t.Cleanup(func() {
		crashed := d.cmd != nil && d.hasExited()
		if d.cmd != nil {
			d.end(syscall.SIGKILL)
		}
		if !t.Failed() || d.noisy && !crashed {
			return
		}
		for start := max(1, d.starts-2); start <= d.starts; start++ {
			t.Logf("%s, start %d:\n%s", d.command, start, abridge(d.output(start, "stdout")+d.output(start, "stderr")))
		}
	})
	return d
}

// Start runs a program until the test ends, and waits until it is ready.
func (c Command) Start(t T, ready func() bool) {
	t.Helper()
	newDaemon(t, c).start(ready)
}

// start launches the program and waits until it is ready.
func (d *daemon) start(ready func() bool) {
	d.t.Helper()
	d.starts++
	stdout, err := os.Create(d.logPath(d.starts, "stdout"))
	Must(d.t, err)
	defer stdout.Close()
	stderr, err := os.Create(d.logPath(d.starts, "stderr"))
	Must(d.t, err)
	defer stderr.Close()

	cmd, exited := d.command.prepare(context.Background()), make(chan struct{})
	cmd.Stdout, cmd.Stderr = stdout, stderr
	Must(d.t, cmd.Start())
	d.cmd, d.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // the outcome is in ProcessState
		close(exited)
	}()
	Eventually(d.t, d.command.String(), func() bool {
		d.t.Helper()
		d.mustBeAlive()
		return ready()
	})
}

func (d *daemon) hasExited() bool {
	select {
	case <-d.exited:
		return true
	default:
		return false
	}
}

func (d *daemon) mustBeAlive() {
	d.t.Helper()
	if d.hasExited() {
		d.t.Fatalf("%s ended by itself: %s", d.command, d.cmd.ProcessState)
	}
}

// end signals the program, with its children if it has a process group, and waits for it.
func (d *daemon) end(signal syscall.Signal) *os.ProcessState {
	d.t.Helper()
	if !d.hasExited() {
		pid := d.cmd.Process.Pid
		if d.cmd.SysProcAttr.Setsid {
			pid = -pid
		}
		_ = syscall.Kill(pid, signal) // fails only if it has just ended
	}
	Eventually(d.t, "the end of "+d.command.String(), d.hasExited)
	state := d.cmd.ProcessState
	d.cmd = nil
	return state
}

// Kill ends the program as kill -9 does.
func (d *daemon) Kill() {
	d.t.Helper()
	d.mustBeAlive()
	d.end(syscall.SIGKILL)
}

// Stop sends SIGTERM and expects exit code 0.
func (d *daemon) Stop() {
	d.t.Helper()
	d.mustBeAlive()
	if state := d.end(syscall.SIGTERM); !state.Success() {
		d.t.Fatalf("%s after SIGTERM: %s", d.command, state)
	}
}

// PID returns the running program's process id.
func (d *daemon) PID() int { return d.cmd.Process.Pid }

// Stdout returns what the program has printed since it was last started.
func (d *daemon) Stdout() string { return d.output(d.starts, "stdout") }

// Stderr is Stdout for the log.
func (d *daemon) Stderr() string { return d.output(d.starts, "stderr") }

func (d *daemon) logPath(start int, stream string) string {
	return filepath.Join(d.logs, fmt.Sprintf("%d.%s", start, stream))
}

func (d *daemon) output(start int, stream string) string { return contents(d.logPath(start, stream)) }

// contents returns what has been written to a log so far.
func contents(path string) string {
	text, _ := os.ReadFile(path) // a log that does not exist yet is empty
	return string(text)
}

// abridge keeps the two ends of a long log.
func abridge(log string) string {
	const head, end = 20, 60
	lines := strings.SplitAfter(log, "\n")
	if len(lines) <= head+end {
		return log
	}
	return strings.Join(lines[:head], "") + "[...]\n" + strings.Join(lines[len(lines)-end:], "")
}
