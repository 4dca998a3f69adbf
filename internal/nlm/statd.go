package nlm

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"net/netip"
	"os"
	"time"

	"nfsquared/internal/oncrpc"
	"nfsquared/internal/sleep"
)

// statdRetry is the pause after rpc.statd could not be asked.
const statdRetry = 15 * time.Second

// StatdAddress is the only one that rpc.statd takes orders from, and calls back to over UDP.
var StatdAddress = netip.AddrFrom4([4]byte{127, 0, 0, 1})

var statdRoute = Route{Peer: StatdAddress, UDP: true}

// statd is the machine's own status monitor. While it runs, it gets the
// notices of hosts that restart, and passes on those that it was asked for.
type statd struct {
	manager *Manager
	network *network
	token   Token
	// watched has the hosts that were asked for, and whether that is confirmed. It belongs to run, and then to Close.
	watched map[netip.Addr]bool
}

func newStatd(m *Manager, n *network) *statd {
	s := &statd{manager: m, network: n, watched: map[netip.Addr]bool{}}
	_, _ = rand.Read(s.token[:]) // it never fails
	return s
}

// run keeps the monitor watching the Manager's hosts, whenever there is such a monitor.
func (s *statd) run(ctx context.Context, present func() bool) {
	for pause := tick; sleep.For(ctx, pause) == nil; {
		if pause = tick; !present() {
			continue
		}
		if err := s.update(ctx); err != nil && ctx.Err() == nil {
			s.manager.warn("rpc.statd does not watch a client, whose locks may outlast its reboot", "err", err)
			pause = statdRetry
		}
	}
}

func (s *statd) update(ctx context.Context) (refused error) {
	wanted := map[netip.Addr]bool{}
	for _, address := range s.manager.addresses() {
		if wanted[address] = true; s.watched[address] {
			continue
		}
		s.watched[address] = false
		var result StatResult
		if err := s.network.call(ctx, statdRoute, monitorProgram, MonitorProcMon, &MonArgs{watchOf(address), s.token}, &result); err != nil {
			return err
		}
		if s.watched[address] = !result.Failed; result.Failed {
			refused = errors.New("it refuses " + address.String() + "; its log says why")
		}
	}
	for address := range s.watched {
		if !wanted[address] {
			if err := s.network.call(ctx, statdRoute, monitorProgram, MonitorProcUnmon, new(watchOf(address)), nil); err != nil {
				return err
			}
			delete(s.watched, address)
		}
	}
	return refused
}

// watchOf differs from the watches of the kernel's lock manager, which are for version 3.
func watchOf(address netip.Addr) Watch {
	name, _ := os.Hostname()
	return Watch{address.String(), name, Program, Version, ProcRebooted}
}

// relayed takes the monitor's callback, and returns false if it should come again.
//
// The monitor does not say who sent the notice. Asking the host for its state
// would not tell either: its rpc.statd has the old one if it starts before sm-notify.
func (s *statd) relayed(ctx context.Context, from oncrpc.Route, r *Relayed) bool {
	address, err := netip.ParseAddr(r.Host)
	if err != nil || !from.Peer.Addr().IsLoopback() || subtle.ConstantTimeCompare(r.Token[:], s.token[:]) != 1 {
		return true
	}
	return s.manager.Rebooted(ctx, address, Notice{State: r.State})
}
