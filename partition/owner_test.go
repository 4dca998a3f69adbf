package partition

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

var (
	someClient = netip.MustParseAddrPort("127.0.0.1:700")
	someServer = netip.MustParseAddrPort("127.0.0.1:2050")
)

func tableLine(from, to netip.AddrPort, state string, uid int) string {
	return fmt.Sprintf("   3: %s %s %s 00000000:00000000 00:00000000 00000000 %5d        0 4711 1\n", tableAddress(from), tableAddress(to), state, uid)
}

func TestOwnerIsThatOfTheClientsEnd(t *testing.T) {
	serverEnd := tableLine(someServer, someClient, "01", 0)
	if uid, found := ownerIn(strings.NewReader(serverEnd+tableLine(someClient, someServer, "01", 1234)), someClient, someServer); !found || uid != 1234 {
		t.Errorf("got %d, %v", uid, found)
	}
	closed := tableLine(someClient, someServer, "05", 0)
	if uid, found := ownerIn(strings.NewReader(serverEnd+closed), someClient, someServer); found {
		t.Errorf("a closed connection passed for one of uid %d", uid)
	}
}

func FuzzSocketTable(f *testing.F) {
	f.Add(tableLine(someClient, someServer, "01", 7))
	f.Fuzz(func(t *testing.T, table string) {
		if _, found := ownerIn(strings.NewReader(table), someClient, someServer); found && !strings.Contains(table, ":02BC ") {
			t.Errorf("found an owner in %q", table)
		}
	})
}
