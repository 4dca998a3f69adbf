package lab

import (
	"fmt"
	"strings"
)

// Share is a running nfsq share.
type Share struct {
	Export
	*daemon
}

// StartShare runs nfsq share with these arguments on a port of host, which is 127.0.0.1 or HostIP.
func StartShare(t T, host string, nonRoot bool, args ...string) *Share {
	t.Helper()
	port := Port(t)
	command := Nfsq(append([]string{"share", "--listen", fmt.Sprintf("%s:%d", host, port)}, args...)...)
	command.NonRoot = nonRoot
	s := &Share{Export{Host: host, Path: "/", NFSPort: port, MountPort: port}, newDaemon(t, command)}
	s.Start()
	return s
}

// Start starts a stopped share again, on the same port. It does not wait for --join.
func (s *Share) Start() {
	s.t.Helper()
	s.start(func() bool { return strings.Contains(s.Stdout(), s.URL()) })
}
