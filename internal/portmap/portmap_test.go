package portmap

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

func answerNull(context.Context, *oncrpc.Call) error { return nil }

var (
	quiet    = slog.New(slog.DiscardHandler)
	nfs      = oncrpc.Program{Number: nfs3.Program, Version: 3, Serve: answerNull}
	mount    = oncrpc.Program{Number: nfs3.MountProgram, Version: 3, UDP: true, Serve: answerNull}
	locks    = oncrpc.Program{Number: lockProgram, Version: 4, UDP: true, Serve: answerNull}
	monitor  = oncrpc.Program{Number: monitorProgram, Version: 1, UDP: true, Serve: answerNull}
	programs = []oncrpc.Program{nfs, mount, locks, monitor}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var (
	firstPort  = os.Getpid() % 20000 // keeps apart runs on one machine
	portsTried atomic.Int32
)

// freePort is below the ephemeral range, where no outgoing connection takes it.
func freePort(t *testing.T) netip.AddrPort {
	for {
		port := uint16(10000 + firstPort + int(portsTried.Add(1)))
		listeners, sockets, err := bind(netip.IPv6Unspecified(), port)
		if err == nil {
			must(t, errors.Join(listeners[0].Close(), sockets[0].Close()))
			return netip.AddrPortFrom(loopbacks[0], port)
		}
	}
}

// newPlace stands in for port 111, which no test touches.
func newPlace(t *testing.T) place {
	return place{freePort(t).Port(), filepath.Join(t.TempDir(), "s"), time.Hour}
}

func (p place) address() netip.AddrPort { return netip.AddrPortFrom(loopbacks[0], p.port) }

func (p place) announce(t *testing.T, at netip.AddrPort) (*Announcement, error) {
	a, err := announce(t.Context(), Options{at, programs, quiet}, p)
	t.Cleanup(a.Close)
	return a, err
}

// startRpcbind starts a portmapper that has the given registrations, which anyone may replace.
func (p place) startRpcbind(t *testing.T, registered ...mappings) *table {
	host := &table{guests: slices.Concat(registered...)}
	for i := range host.guests {
		host.guests[i].owner = unknownUser
	}
	server, err := host.startServer(Options{Address: p.address(), Log: quiet}, p.port)
	must(t, err)
	t.Cleanup(server.Close)
	return host
}

func (t *table) registered() mappings { return t.all()[len(t.own):] }

func running(t *testing.T, served ...oncrpc.Program) netip.AddrPort {
	l, err := net.Listen("tcp", freePort(t).String())
	must(t, err)
	server := oncrpc.NewServer(oncrpc.ServerOptions{}, served...)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Close)
	return netip.MustParseAddrPort(l.Addr().String())
}

func wantPort(t *testing.T, host *table, p oncrpc.Program, want uint16) {
	t.Helper()
	m := host.find(key{p.Number, p.Version, "tcp"}, true)
	if _, at, _ := m.endpoint(); at.Port() != want {
		t.Errorf("program %d is on port %d, want %d", p.Number, at.Port(), want)
	}
}

func anywhere(at netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(netip.IPv4Unspecified(), at.Port())
}

func TestRegistersAndUnregisters(t *testing.T) {
	where, self := newPlace(t), running(t, programs...)
	for name, old := range map[string]netip.AddrPort{
		"a closed port": anywhere(freePort(t)), "another program's port": running(t), "our own address": self, "our own port": anywhere(self),
	} {
		t.Run(name, func(t *testing.T) {
			host := where.startRpcbind(t, mappingsOf(nfs, old), mappingsOf(mount, old))
			a, err := where.announce(t, self)
			must(t, err)
			for _, p := range programs {
				if wantPort(t, host, p, self.Port()); !a.Granted(p.Number) {
					t.Errorf("program %d is not granted", p.Number)
				}
			}
			if a.Close(); len(host.registered()) > 0 {
				t.Errorf("left behind: %v", host.registered())
			}
		})
	}
}

func TestLeavesRunningServersAlone(t *testing.T) {
	hung, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer hung.Close()
	version4 := oncrpc.Program{Number: nfs3.Program, Version: 4, Serve: answerNull}
	for name, theirs := range map[string]mappings{
		"NFS":           mappingsOf(nfs, anywhere(running(t, nfs))),
		"version 4":     mappingsOf(version4, running(t, version4)),
		"MOUNT":         mappingsOf(mount, running(t, mount)),
		"a hung server": mappingsOf(nfs, netip.MustParseAddrPort(hung.Addr().String())),
	} {
		where := newPlace(t)
		host := where.startRpcbind(t, theirs)
		a, err := where.announce(t, freePort(t))
		if a.Granted(nfs3.Program) || err == nil || !strings.Contains(err.Error(), "another server") || !slices.EqualFunc(host.registered(), theirs, mapping.same) {
			t.Errorf("beside %s: %v; registered: %v", name, err, host.registered())
		}
	}
}

func TestGoesOnBesideALockManager(t *testing.T) {
	where, self, lockd := newPlace(t), freePort(t), running(t, locks)
	host := where.startRpcbind(t, mappingsOf(locks, lockd))
	a, err := where.announce(t, self)
	must(t, err)
	wantPort(t, host, nfs, self.Port())
	if a.Granted(lockProgram) {
		t.Error("locks are granted")
	}
	a.Close()
	wantPort(t, host, locks, lockd.Port())
}

func TestRefusalLeavesNoHalf(t *testing.T) {
	where := newPlace(t)
	host := where.startRpcbind(t, slices.Repeat(mappings{{key: key{1, 1, "tcp"}, address: "0.0.0.0.1.1"}}, maxGuests-1))
	if _, err := where.announce(t, freePort(t)); err == nil || !strings.Contains(err.Error(), "refuses") {
		t.Errorf("got %v", err)
	}
	wantPort(t, host, nfs, 0)
}

func TestRenewsButTakesNothingBack(t *testing.T) {
	where, self, lockd := newPlace(t), freePort(t), running(t, locks)
	host := where.startRpcbind(t)
	a, err := where.announce(t, self)
	must(t, err)
	host.mu.Lock()
	host.guests = mappingsOf(locks, lockd)
	host.mu.Unlock()
	a.renew(t.Context())
	wantPort(t, host, nfs, self.Port())
	if a.Granted(lockProgram) || !a.Granted(nfs3.Program) {
		t.Error("NFS alone should be granted")
	}
	a.Close()
	wantPort(t, host, locks, lockd.Port())
}

func TestIgnoresTheSocketOfAnotherNetwork(t *testing.T) {
	where, self := newPlace(t), freePort(t)
	host, other := where.startRpcbind(t), new(table)
	l, err := net.Listen("unix", where.socket)
	must(t, err)
	server := oncrpc.NewServer(oncrpc.ServerOptions{}, oncrpc.Program{Number: oncrpc.PortmapProgram, Version: 3, Serve: other.serve})
	go func() { _ = server.Serve(l) }()
	defer server.Close()
	_, err = where.announce(t, self)
	must(t, err)
	wantPort(t, host, nfs, self.Port())
}

func TestOwnPortmapperAnswersEveryWay(t *testing.T) {
	where := newPlace(t)
	_, err := where.announce(t, netip.MustParseAddrPort("[::]:2049"))
	must(t, err)
	for _, host := range loopbacks {
		at := netip.AddrPortFrom(host, where.port)
		stream := newClient("tcp", at.String())
		defer stream.Close()
		for _, caller := range []oncrpc.Caller{stream, oncrpc.UDPClient{Server: at}} {
			for query, want := range map[oncrpc.PortQuery]uint16{
				{Program: nfs.Number, Version: 3, Protocol: oncrpc.TCP}:   2049,
				{Program: nfs.Number, Version: 3, Protocol: oncrpc.UDP}:   0,
				{Program: mount.Number, Version: 3, Protocol: oncrpc.UDP}: 2049,
				{Program: 100227, Version: 3, Protocol: oncrpc.TCP}:       0,
			} {
				query.IPv6 = host.Is6()
				if got, err := oncrpc.GetPort(t.Context(), caller, query); got != want || (want == 0) != errors.Is(err, oncrpc.ErrNotRegistered) {
					t.Errorf("%T to %s, %+v: got %d, %v", caller, host, query, got, err)
				}
			}
			for version := uint32(2); version <= 4; version++ {
				const callIt = 5
				if err := caller.Call(t.Context(), oncrpc.PortmapProgram, version, callIt, nil, nil); !errors.Is(err, oncrpc.ErrProcUnavail) {
					t.Errorf("CALLIT of version %d: %v", version, err)
				}
			}
		}
	}
}

// callFrom has a table serve one call, and returns the reply.
func (t *table) callFrom(peer string, version, procedure uint32, args []byte) (xdr.Decoder, error) {
	c := &oncrpc.Call{Version: version, Procedure: procedure, Args: xdr.NewDecoder(args)}
	c.Peer, c.Local = netip.MustParseAddrPort(peer), netip.MustParseAddrPort("192.0.2.1:111")
	err := t.serve(context.Background(), c)
	return xdr.NewDecoder(c.Reply.Buf), err
}

func encoded(program uint32, netID oncrpc.NetID, address string) []byte {
	var e xdr.Encoder
	(&mapping{key: key{program, 1, netID}, address: address}).Encode(&e)
	return e.Buf
}

func ownTable() *table {
	t := new(table)
	for _, p := range programs {
		t.own = append(t.own, mappingsOf(p, netip.MustParseAddrPort("0.0.0.0:2049"))...)
	}
	return t
}

func TestWhoMayChangeTheTable(t *testing.T) {
	const root, user, stranger = "127.0.0.1:700", "127.0.0.1:5000", "192.0.2.9:700"
	const ours, theirs = "192.0.2.1.8.1", "192.0.2.1.3.3"
	table := ownTable()
	for i, step := range []struct {
		peer               string
		procedure, program uint32
		agreed             bool
		then               string
	}{
		{stranger, procSet, 7, false, ""},
		{root, procSet, 7, true, theirs},
		{stranger, procUnset, 7, false, theirs},
		{user, procUnset, 7, false, theirs},
		{root, procUnset, 7, true, ""},
		{root, procUnset, nfs.Number, true, ours},
		{root, procSet, nfs.Number, false, ours},
		{root, procSet, lockProgram, true, ours},
		{user, procSet, monitorProgram, false, ours},
		{root, procSet, monitorProgram, true, theirs},
		{root, procUnset, monitorProgram, true, ours},
	} {
		reply, _ := table.callFrom(step.peer, 3, step.procedure, encoded(step.program, "tcp", "0.0.0.0.3.3"))
		found, _ := table.callFrom(stranger, 3, procGetAddr, encoded(step.program, "tcp", ""))
		if agreed, then := reply.Bool(), found.String(100); agreed != step.agreed || then != step.then {
			t.Errorf("step %d: %v and %q, want %+v", i, agreed, then, step)
		}
	}
}

func FuzzServe(f *testing.F) {
	for procedure := range uint32(13) {
		f.Add(uint8(2), procedure, encoded(7, "udp6", "::.3.3"))
		f.Add(uint8(0), procedure, []byte{0, 0, 0, 7, 0, 0, 0, 1, 0, 0, 0, 17, 0, 0, 3, 3})
	}
	f.Fuzz(func(t *testing.T, version uint8, procedure uint32, args []byte) {
		table := ownTable()
		_, _ = table.callFrom("127.0.0.1:5000", 2+uint32(version%3), procedure, args)
		dump, _ := table.callFrom("192.0.2.9:700", 3, procDump, nil)
		var listed mappings
		if listed.Decode(&dump); dump.Err() != nil || !slices.Equal(listed, slices.Concat(ownTable().own, table.guests)) {
			t.Fatalf("the table is now %v, %v", listed, dump.Err())
		}
		d := xdr.NewDecoder(args)
		listed.Decode(&d)
	})
}
