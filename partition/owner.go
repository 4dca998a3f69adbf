package partition

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"
)

// socketTable is where Linux lists the IPv4 connections of this network, with their owners.
const socketTable = "/proc/self/net/tcp"

// admitOwner returns a check, made once for each connection to server, that it
// comes from this process's user or root. Where the system cannot tell, it is nil.
func admitOwner(server netip.AddrPort, log *slog.Logger) func(peer netip.AddrPort) bool {
	if _, err := os.Stat(socketTable); err != nil {
		log.Warn("this system does not tell who owns a connection, so every local user can reach this partition", "address", server)
		return nil
	}
	refusals := &rate.Sometimes{Interval: time.Minute}
	return func(peer netip.AddrPort) bool {
		uid, found := findOwner(peer, server)
		if found && (uid == 0 || uid == os.Geteuid()) {
			return true
		}
		refusals.Do(func() {
			log.Warn("refused a connection to a private partition: it is not from this user or root", "client", peer)
		})
		return false
	}
}

func findOwner(from, to netip.AddrPort) (uid int, found bool) {
	// The kernel may skip a line while other sockets come and go.
	for attempt := 0; attempt < 3 && !found; attempt++ {
		if table, err := os.Open(socketTable); err == nil {
			uid, found = ownerIn(table, from, to)
			_ = table.Close() // it was only read
		}
	}
	return uid, found
}

func ownerIn(table io.Reader, from, to netip.AddrPort) (uid int, found bool) {
	if !from.Addr().Is4() || !to.Addr().Is4() {
		return 0, false
	}
	// Only an established connection counts: one that its owner has closed is listed as root's.
	const established, uidColumn = "01", 7
	wanted := fmt.Sprintf(": %s %s %s ", tableAddress(from), tableAddress(to), established)
	for lines := bufio.NewScanner(table); lines.Scan(); {
		if !strings.Contains(lines.Text(), wanted) {
			continue
		}
		if fields := strings.Fields(lines.Text()); len(fields) > uidColumn {
			uid, err := strconv.Atoi(fields[uidColumn])
			return uid, err == nil
		}
	}
	return 0, false
}

func tableAddress(a netip.AddrPort) string {
	return fmt.Sprintf("%08X:%04X", binary.NativeEndian.Uint32(a.Addr().AsSlice()), a.Port())
}
