package gateway

import (
	"log/slog"
	"net"
	"net/netip"
	"os"
	"testing"

	"nfsquared/internal/access"
	"nfsquared/internal/testkit/testlog"
	"nfsquared/internal/testkit/testpool"
)

// boundTo has an address and no socket, so that the test opens no port to other hosts.
type boundTo struct {
	net.Listener
	at string
}

func (b boundTo) Addr() net.Addr { return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(b.at)) }

func TestMountLineNamesAnAddressThatIsAdmitted(t *testing.T) {
	t.Parallel()
	host, err := os.Hostname()
	testpool.Must(t, err)
	const ports = ",port=2049,mountport=2049,nolock "
	for _, c := range []struct {
		listen   string
		allow    []string
		want     string
		warnings int
	}{
		{"[::]:2049", access.Default().Strings(), "tcp" + ports + "127.0.0.1", 1},
		{"[::]:2049", []string{"::1(rw)"}, "proto=tcp6" + ports + "[::1]", 1},
		{"[::]:2049", []string{"127.0.0.1(rw)", "192.0.2.0/24(rw)"}, "tcp" + ports + host, 0},
		{"[::]:2049", []string{"127.0.0.1/7(rw)"}, "tcp" + ports + host, 0},
		{"[::]:2049", []string{"*(rw)"}, "tcp" + ports + host, 0},
		{"192.0.2.1:2049", access.Default().Strings(), "tcp" + ports + "192.0.2.1", 1},
		{"127.0.0.1:2049", access.Default().Strings(), "tcp" + ports + "127.0.0.1", 0},
	} {
		rules, err := access.ParseRules(c.allow)
		testpool.Must(t, err)
		var log testlog.Book
		g := &Gateway{nfs: boundTo{at: c.listen}, log: slog.New(slog.NewTextHandler(&log, nil))}
		g.noteRules(rules)
		if got, want := g.MountCommand(), "mount -t nfs -o vers=3,"+c.want+":/pool /mnt"; got != want || log.Count("--allow,") != c.warnings {
			t.Errorf("on %s for %q: %q and %d warnings, want %q and %d", c.listen, c.allow, got, log.Count("--allow,"), want, c.warnings)
		}
	}
}
