package nlm

import (
	"net/netip"
	"testing"
)

func atSecondAddress(r *Request) { r.From.Local = netip.MustParseAddr("192.0.2.101") }

func TestOwnersAreNumberedForEachAddressCalled(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a0:x0+0", Granted)
		w.lock("a0:x0+0", Denied, atSecondAddress)
		status, _ := w.Test(t.Context(), req("a0:x0+0", atSecondAddress))
		same(t, "a test", status, Denied)
		w.lock("a0:x0+0?", Blocked, atSecondAddress)
		w.Unlock(t.Context(), req("a0:x0+0", atSecondAddress))
		w.wantHeld("a0:x0+0 a0:x0+0?")
		w.unlock("a0:x0+0")
		w.wantCallbacks("a0")

		w.crash()
		w.start()
		w.lock("a0:x0+0", Granted, atSecondAddress, reclaiming)
		w.lock("a0:x0+0", Denied, reclaiming)
		w.Rebooted(t.Context(), addressOf("a"), Notice{"a", 5})
		w.wantHeld("")
	})
}

func TestNewStateNumberAloneFreesNothing(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+1", Granted)
		w.lock("b1:x1+1", Granted)
		w.lock("a2:x1+1?", Blocked)
		w.lock("a3:x2+1", Granted, inState(5))
		w.lock("b1:x0+1", Denied)
		w.wantHeld("a1:x0+1 b1:x1+1 a3:x2+1 a2:x1+1?")
		w.unlock("b1:x1+1")
		w.wantCallbacks("a2")

		// A notice shows that it was a reboot after all.
		w.Rebooted(t.Context(), addressOf("a"), Notice{"a", 5})
		w.wantHeld("a3:x2+1")
		w.Rebooted(t.Context(), addressOf("a"), Notice{"a", 7})
		w.wantHeld("")
	})
}

func TestNoticeFreesWhatAnOwnerOfTheSameNumberHeldBefore(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+3", Granted)
		w.lock("a1:x6+1", Granted)
		w.lock("b1:x4+1", Granted)
		w.lock("a1:x2+1", Granted, inState(5))
		w.lock("a1:x4+1?", Blocked, inState(5))
		w.unlock("b1:x4+1")
		w.wantCallbacks("a1")
		w.lock("b1:x0+1", Denied)
		same(t, "a cancel of what is held from both states", w.Cancel(t.Context(), req("a1:x0+3")), Denied)
		same(t, "a cancel of what is held in part", w.Cancel(t.Context(), req("a1:x0+5")), Granted)

		w.Rebooted(t.Context(), addressOf("a"), Notice{"a", 5})
		w.wantHeld("a1:x2+1 a1:x4+1")
	})
}
