package lab

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"
)

// GatewayOptions say how to run nfsq serve.
type GatewayOptions struct {
	Partitions []Export // none: three bundled ones
	Flags      []string
	Guests     bool // admit guests, unsquashed
	NonRoot    bool
	// Defaults leaves out --data, and in an isolated network --listen and --admin too. Only one test may set it.
	Defaults bool
}

// Gateway is a running nfsq serve. When the test ends, its pool must pass nfsq fsck and it must stop cleanly.
type Gateway struct {
	Export
	*daemon
	Data  string // its data directory
	Admin string // the URL of its admin port
}

// StartGateway starts a gateway in a new directory and waits until clients can mount.
func StartGateway(t *testing.T, options GatewayOptions) *Gateway {
	t.Helper()
	home, port, admin := Dir(t), 2049, Loopback(8049)
	data := filepath.Join(home, "nfsq-data")
	args := append([]string{"serve"}, PartitionFlags(options.Partitions...)...)
	if !options.Defaults {
		args = append(args, "--data", data)
	}
	if !options.Defaults || !Isolated() {
		port, admin = Port(t), Loopback(Port(t))
		listen := Loopback(port)
		if options.Guests {
			Require(t)
			listen = fmt.Sprintf("0.0.0.0:%d", port)
			args = append(args, "--allow", Network+"(rw,no_root_squash)", "--allow", "127.0.0.1(rw,no_root_squash,insecure)")
		}
		args = append(args, "--listen", listen, "--admin", admin)
	}
	command := Nfsq(append(args, options.Flags...)...)
	command.Dir, command.NonRoot = home, options.NonRoot

	g := &Gateway{
		Export: Export{Host: "127.0.0.1", Path: "/pool", NFSPort: port, MountPort: port},
		daemon: newDaemon(t, command), Data: data, Admin: "http://" + admin,
	}
	g.Start()
	t.Cleanup(g.checkAndStop)
	return g
}

// Start starts a stopped gateway again, with the same command line.
func (g *Gateway) Start() {
	g.t.Helper()
	client := http.Client{Timeout: Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	g.start(func() bool {
		response, err := client.Get(g.Admin + "/healthz")
		if err != nil {
			return false
		}
		defer response.Body.Close()
		return response.StatusCode == http.StatusOK
	})
}

// Replace stops the gateway, deletes its directory, and starts a new one on the same ports and partitions.
func (g *Gateway) Replace() {
	g.t.Helper()
	g.Stop()
	Must(g.t, os.RemoveAll(g.Data))
	g.Start()
}

func (g *Gateway) checkAndStop() {
	if g.t.Failed() || g.t.Skipped() {
		return
	}
	if g.cmd == nil {
		g.Start()
	}
	g.Run("fsck")
	g.Stop()
}

// Command returns an nfsq command aimed at this gateway, run by the gateway's user.
func (g *Gateway) Command(args ...string) Command {
	command := Nfsq(args...)
	command.Args = append(command.Args, "--data", g.Data)
	command.NonRoot = g.command.NonRoot
	return command
}

// Run runs an nfsq command that must succeed, and returns its standard output.
func (g *Gateway) Run(args ...string) string {
	g.t.Helper()
	return g.Command(args...).Run(g.t)
}

// JSON runs an nfsq command with --json and decodes what it prints.
func JSON[T any](g *Gateway, args ...string) T {
	g.t.Helper()
	var decoded T
	out := g.Run(append(args, "--json")...)
	if err := json.Unmarshal([]byte(out), &decoded); err != nil {
		g.t.Fatalf("nfsq %v: %v\n%s", args, err, out)
	}
	return decoded
}

// Status is the output of nfsq status.
type Status struct {
	Partitions []struct {
		Name, URL, State string
		Capacity, Free   uint64
	}
}

// Status runs nfsq status.
func (g *Gateway) Status() Status {
	g.t.Helper()
	return JSON[Status](g, "status")
}

// Location is the output of nfsq where.
type Location struct {
	Path, Home string
	Partitions []string
	Files      []struct{ Partition, Path string }
}

// Where runs nfsq where.
func (g *Gateway) Where(path string) Location {
	g.t.Helper()
	return JSON[Location](g, "where", path)
}

// Dump is the output of nfsq dump.
type Dump struct {
	Entries []struct {
		Name, Kind, Home string
		Object, Cookie   uint64
	}
}

// Dump runs nfsq dump.
func (g *Gateway) Dump(path string) Dump {
	g.t.Helper()
	return JSON[Dump](g, "dump", path)
}
