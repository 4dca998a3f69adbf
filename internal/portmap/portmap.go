// Package portmap lets clients find a server's programs through port 111
// (RFC 1833). It registers them with the host's rpcbind, or where there is
// none, answers that port itself.
//
// Invariants:
//   - A registration is replaced only once its server is known to be gone.
//   - NFS and MOUNT are registered together or not at all, and the other
//     programs only with them, so that no client gets halves of two servers.
package portmap

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/sleep"
)

// Options say what to announce. All are required.
type Options struct {
	Address  netip.AddrPort   // where the programs listen
	Programs []oncrpc.Program // of which only Number, Version and UDP count
	Log      *slog.Logger
}

// place is where a host's portmapper is, and how often to look at it.
type place struct {
	port    uint16
	socket  string
	recheck time.Duration
}

var standardPlace = place{oncrpc.PortmapPort, "/var/run/rpcbind.sock", 10 * time.Second}

const roundTimeout = 5 * time.Second

// Announcement keeps programs registered until Close. A nil one has none.
type Announcement struct {
	options Options
	where   place
	server  *server // nil if the host has a portmapper
	table   table   // of server
	stop    context.CancelFunc
	keeper  sync.WaitGroup

	// A claim is registered whole or not at all. The first has NFS and MOUNT.
	claims []mappings
	mu     sync.Mutex // guards held
	held   []bool     // for each claim
}

// Announce registers what it can. It logs why it cannot, and returns nil if
// clients cannot find NFS this way. The context bounds only the start.
func Announce(ctx context.Context, options Options) *Announcement {
	a, err := announce(ctx, options, standardPlace)
	if err != nil {
		options.Log.Info("not registered with a portmapper, so clients must name the port", "why", err)
	}
	return a
}

func servesFiles(program uint32) bool { return program == nfs3.Program || program == nfs3.MountProgram }

func announce(ctx context.Context, options Options, where place) (*Announcement, error) {
	ctx, cancel := context.WithTimeout(ctx, roundTimeout)
	defer cancel()
	a := &Announcement{options: options, where: where, claims: claimsOf(options)}
	host, err := dialRpcbind(ctx, where)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return a.serve()
	} else if err != nil {
		return nil, fmt.Errorf("what has port %d does not answer as rpcbind: %w", where.port, err)
	}
	defer host.close()
	wanted := a.claims
	a.claims = nil
	for i, claim := range wanted {
		switch err := host.claim(ctx, claim, options.Address); {
		case err == nil:
			a.claims, a.held = append(a.claims, claim), append(a.held, true)
		case i == 0:
			return nil, err
		default:
			options.Log.Info("a program is not registered with rpcbind", "program", claim[0].program, "why", err)
		}
	}
	life, stop := context.WithCancel(context.Background())
	a.stop = stop
	a.keeper.Go(func() { a.keep(life) })
	return a, nil
}

func claimsOf(options Options) []mappings {
	claims, index := []mappings{nil}, map[uint32]int{}
	for _, p := range options.Programs {
		if _, seen := index[p.Number]; !seen && !servesFiles(p.Number) {
			index[p.Number], claims = len(claims), append(claims, nil)
		}
		claims[index[p.Number]] = append(claims[index[p.Number]], mappingsOf(p, options.Address)...)
	}
	return claims
}

func (a *Announcement) serve() (_ *Announcement, err error) {
	a.server, err = a.table.startServer(a.options, a.where.port)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("rpcbind is not running, and port %d needs root or CAP_NET_BIND_SERVICE", a.where.port)
	} else if err != nil {
		return nil, fmt.Errorf("rpcbind is not running, and its port cannot be had: %w", err)
	}
	a.held = slices.Repeat([]bool{true}, len(a.claims))
	return a, nil
}

// keep registers again when rpcbind has forgotten. It asks only for what it got
// at the start: any other program that is missing may just be restarting.
func (a *Announcement) keep(life context.Context) {
	for sleep.For(life, a.where.recheck) == nil {
		a.renew(life)
	}
}

func (a *Announcement) renew(life context.Context) {
	ctx, cancel := context.WithTimeout(life, roundTimeout)
	defer cancel()
	host, err := dialRpcbind(ctx, a.where)
	if err != nil {
		return // it may be restarting, so its port is left alone
	}
	defer host.close()
	for i, claim := range a.claims {
		if i == 0 || a.Granted(nfs3.Program) {
			err = host.claim(ctx, claim, a.options.Address)
		}
		a.mu.Lock()
		lost := a.held[i] && err != nil && life.Err() == nil
		a.held[i] = err == nil
		a.mu.Unlock()
		if lost {
			a.options.Log.Warn("lost a registration with rpcbind, so clients no longer find this program here", "program", claim[0].program, "why", err)
		}
	}
}

// Granted reports whether clients that ask for a program are sent to us.
func (a *Announcement) Granted(program uint32) bool {
	if a == nil || a.table.hasGuest(program) {
		return false
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for i, claim := range a.claims {
		if claim.has(program) {
			return a.held[i]
		}
	}
	return false
}

// Close takes the registrations back.
func (a *Announcement) Close() {
	if a == nil {
		return
	}
	if a.server != nil {
		a.server.Close()
		return
	}
	a.stop()
	a.keeper.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), pingTimeout)
	defer cancel()
	host, err := dialRpcbind(ctx, a.where)
	if err == nil {
		defer host.close()
		err = host.release(ctx, slices.Concat(a.claims...))
	}
	if err != nil {
		a.options.Log.Warn("cannot unregister from rpcbind", "err", err)
	}
}
