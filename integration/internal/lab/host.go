package lab

import (
	"fmt"
	"slices"
	"strings"
)

// HostIPv6 is HostIP's twin. Hosts have an address in its /64 too.
const HostIPv6 = "2001:db8::1"

// Host is a machine on the lab's network with its own ports and /run, and so its
// own portmapper, if any. It runs the same programs and sees the same files.
type Host struct {
	IP, IPv6 string
	t        T
	enter    []string
	cable    string // its end at the bridge
}

// StartHost makes a host on which nothing runs yet.
func StartHost(t T) *Host {
	t.Helper()
	Require(t, "nsenter")
	number := machines.Add(1) + 1
	h := &Host{IP: fmt.Sprintf("192.0.2.%d", number), IPv6: fmt.Sprintf("2001:db8::%d", number), t: t}
	// This process only holds the namespaces.
	holder := newDaemon(t, Command{Args: []string{"unshare", "--net", "--mount", "sh", "-ec", "echo ready; exec sleep infinity"}})
	holder.start(func() bool { return holder.Stdout() != "" })
	pid := fmt.Sprint(holder.cmd.Process.Pid)
	h.enter = []string{"nsenter", "--target", pid, "--net", "--mount", "--wd=."}

	cable := fmt.Sprintf("host%d", number)
	h.cable = cable
	Must(t, execute("ip", "link", "add", cable, "type", "veth", "peer", "name", "eth0", "netns", pid))
	Must(t, execute("ip", "link", "set", cable, "master", "lab", "up"))
	h.Run("sh", "-ec", `
		mount -t tmpfs run /run
		mkdir /run/rpcbind
		ip link set lo up
		ip addr add `+h.IP+`/24 dev eth0
		ip addr add `+h.IPv6+`/64 dev eth0 nodad
		ip link set eth0 up`)
	return h
}

// On returns the command as run on the host. A nil host is the tests' own.
func (c Command) On(h *Host) Command {
	if h == nil {
		return c
	}
	prefix := h.enter
	if c.NonRoot {
		prefix, c.NonRoot = append(slices.Clone(prefix), "--setuid", fmt.Sprint(User), "--setgid", fmt.Sprint(User)), false
	}
	c.Args = slices.Concat(prefix, c.Args)
	return c
}

// Run runs a program on the host that must succeed, and returns its standard output.
func (h *Host) Run(args ...string) string {
	h.t.Helper()
	return Command{Args: args}.On(h).Run(h.t)
}

// Rpcbind is a host's stock portmapper.
type Rpcbind struct {
	*daemon
	host *Host
}

// StartRpcbind starts the host's portmapper.
func (h *Host) StartRpcbind() *Rpcbind {
	h.t.Helper()
	Require(h.t, "rpcbind", "rpcinfo")
	r := &Rpcbind{newDaemon(h.t, Command{Args: []string{"rpcbind", "-f"}}.On(h)), h}
	r.Start()
	return r
}

// Start starts a stopped rpcbind again, with no registrations.
func (r *Rpcbind) Start() {
	r.t.Helper()
	r.start(func() bool {
		return Command{Args: []string{"rpcinfo", "-p", "127.0.0.1"}}.On(r.host).Try(r.t).Code == 0
	})
}

// Registrations returns the lines of rpcinfo for the host, as "PROGRAM VERSION NETID ADDRESS".
func (h *Host) Registrations() (lines []string) {
	h.t.Helper()
	for line := range strings.Lines(Command{Args: []string{"rpcinfo", h.IP}}.Run(h.t)) {
		if fields := strings.Fields(line); len(fields) >= 4 && fields[0] != "program" {
			lines = append(lines, strings.Join(fields[:4], " "))
		}
	}
	return lines
}
