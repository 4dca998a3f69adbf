package catalog

import "testing"

// These values travel between gateways. A change needs a new peer.Version.
func TestOutcomesAndActionsKeepTheirNumbers(t *testing.T) {
	for want, o := range []outcome{undecided, committed, aborted} {
		if int(o) != want {
			t.Errorf("outcome %d is now %d", want, o)
		}
	}
	for i, a := range []Action{SetEntry, Create, Link, Unlink, Move, Rebook, Charge, Pin} {
		if int(a) != i+1 {
			t.Errorf("action %d is now %d", i+1, a)
		}
	}
}
