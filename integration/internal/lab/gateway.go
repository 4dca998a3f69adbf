package lab

import (
	"cmp"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
)

// GatewayOptions say how to run nfsq serve.
type GatewayOptions struct {
	Partitions []Export // none: three bundled ones
	Flags      []string
	Binary     string // in place of the one that was built
	Guests     bool   // admit guests, unsquashed
	NonRoot    bool
	// Host, if set, is where the gateway runs: on every address, admitting the whole network unsquashed, and with
	// the portmapper on. Elsewhere that is off, since port 111 is shared with other tests or is not the lab's at all.
	Host      *Host
	Unchecked bool // at the end, kill it without fsck
	// Defaults leaves out --data, and in an isolated network --listen and --admin too. Only one test may set it.
	Defaults bool
}

// Gateway is a running nfsq serve. When the test ends, its pool must pass nfsq fsck and it must stop cleanly.
type Gateway struct {
	Export
	*daemon
	Data  string // its data directory
	Admin string // the URL of its admin port

	host    *Host
	nonRoot bool
}

// StartGateway starts a gateway in a new directory and waits until clients can mount.
func StartGateway(t T, options GatewayOptions) *Gateway {
	t.Helper()
	home, port, admin := Dir(t), 2049, Loopback(8049)
	data := filepath.Join(home, "nfsq-data")
	args := append([]string{"serve"}, PartitionFlags(options.Partitions...)...)
	if !options.Defaults {
		args = append(args, "--data", data)
	}
	address := "127.0.0.1"
	if options.Host == nil {
		args = append(args, "--portmap", "off")
	}
	if options.Host != nil {
		address, admin = options.Host.IP, options.Host.IP+":8049"
		args = append(args, "--listen", ":2049", "--admin", admin, "--allow", "*(rw,no_root_squash,insecure)")
	} else if !options.Defaults || !Isolated() {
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
	command.Args[0], command.Dir, command.NonRoot = cmp.Or(options.Binary, command.Args[0]), home, options.NonRoot

	g := &Gateway{
		Export: Export{Host: address, Path: "/pool", NFSPort: port, MountPort: port},
		daemon: newDaemon(t, command.On(options.Host)), host: options.Host, nonRoot: options.NonRoot, Data: data, Admin: "http://" + admin,
	}
	if slices.Contains(options.Flags, "--admin-tls") {
		g.Admin = "https://" + admin
	}
	g.Start()
	if !options.Unchecked {
		t.Cleanup(g.checkAndStop)
	}
	return g
}

// Start starts a stopped gateway again, with the same command line.
func (g *Gateway) Start() {
	g.t.Helper()
	g.start(g.Healthy)
}

// Healthy reports whether /healthz answers 200.
func (g *Gateway) Healthy() bool {
	// Readiness needs no trust in the certificate of --admin-tls.
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	client := http.Client{Timeout: Patience, Transport: transport}
	response, err := client.Get(g.Admin + "/healthz")
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK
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

// Command returns an nfsq command aimed at this gateway, run by the gateway's user on its host.
func (g *Gateway) Command(args ...string) Command {
	command := Nfsq(args...)
	command.Args = append(command.Args, "--data", g.Data)
	command.NonRoot = g.nonRoot
	return command.On(g.host)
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
