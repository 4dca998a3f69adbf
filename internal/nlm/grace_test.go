package nlm

import (
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	toA = "192.0.2.1<192.0.2.100"
	toB = "192.0.2.2<192.0.2.100"
)

func TestHostIsStoredBeforeItsFirstLock(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+1", Granted)
		w.wantStored("a")
		w.with(func() { w.storeDown = true })
		w.lock("b1:x1+1", DeniedGracePeriod)
		w.lock("a1:x2+1", Granted)
		w.wantHeld("a1:x0+1 a1:x2+1")
		w.with(func() { w.storeDown = false })

		var crowd sync.WaitGroup
		for name := 'b'; name <= 'k'; name++ {
			crowd.Go(func() { w.lock(fmt.Sprintf("%c1:s5+1", name), Granted) })
		}
		crowd.Wait()
		w.wantStored("a b c d e f g h i j k")
		w.pass(time.Hour)
		w.with(func() { same(t, fmt.Sprint(w.saves, " saves are few"), w.saves <= 3, true) })
	})
}

func TestNoGraceWithoutLocks(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+0", Granted)
		w.unlock("a1:x0+0")
		w.stop()
		w.start()
		w.lock("b1:x0+0", Granted)
		w.pass(time.Hour)
		w.unlock("b1:x0+0")
		w.pass(idleHostAge - time.Second)
		w.wantStored("b")
		w.pass(2 * time.Second)
		w.crash()
		w.start()
		w.lock("c1:x0+0", Granted)
		w.wantNotices("")
	})
}

func TestGrace(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+5", Granted)
		w.lock("a1:x9+1", Granted, func(r *Request) { r.From.Local = netip.MustParseAddr("192.0.2.101") })
		w.lock("b1:x5+1", Granted)
		w.with(func() { w.deaf = map[netip.Addr]bool{addressOf("b"): true} })
		w.stop()
		w.start()
		w.wantNotices(toA + " 192.0.2.1<192.0.2.101")
		w.lock("c1:x0+0?", DeniedGracePeriod)
		w.lock("a1:x0+5", DeniedGracePeriod)
		status, _ := w.Test(w.t.Context(), req("c1:x0+0"))
		same(t, "test", status, DeniedGracePeriod)
		w.lock("c1:x0+0", Denied, reclaiming)
		w.lock("a1:x0+5", Granted, reclaiming)
		w.unlock("a1:x4+1")

		w.pass(testGrace / 2)
		w.with(func() { w.deaf = nil })
		w.pass(maxNotifyPause)
		w.wantNotices(toB)
		w.lock("b1:x3+1?", Denied, reclaiming)
		listing, _ := w.List(w.t.Context())
		same(t, "awaited", fmt.Sprint(listing.Awaited, listing.GraceLeft.Round(time.Second)), "[{192.0.2.1 a} {192.0.2.2 b}] 6s")
		w.pass(listing.GraceLeft + 2*tick)

		w.wantStored("a")
		w.lock("b1:x5+1", Denied, reclaiming)
		w.lock("a1:x9+1", Denied, reclaiming)
		w.lock("a1:x0+4", Granted, reclaiming)
		w.lock("c1:x0+0", Denied)
		w.lock("c1:x4+0", Granted)
	})
}

func TestRestartsDuringGraceLoseNobody(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+1", Granted)
		w.lock("b1:x1+1", Granted)
		for _, end := range []func(){w.crash, w.stop, w.crash, w.stop} {
			before := w.State(w.t.Context())
			end()
			w.start()
			w.wantNotices(toA + " " + toB)
			same(t, "the state has grown", w.State(w.t.Context()) > before, true)
			w.lock("a1:x0+1", Granted, reclaiming)
			w.unlock("a1:x0+1")
			w.pass(time.Second)
		}
		w.lock("b1:x1+1", Granted, reclaiming)
	})
}

func TestGraceWaitsForTheStore(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+0", Granted)
		w.crash()
		w.storeDown = true
		w.start()
		w.pass(2 * testGrace)
		w.lock("b1:x0+0", DeniedGracePeriod)
		w.wantNotices("")
		w.with(func() { w.storeDown = false })
		w.pass(testGrace - time.Second)
		w.wantNotices(toA)
		w.lock("a1:x0+0", Granted, reclaiming)
	})
}

func TestGraceStretchesWhileReclaimsCome(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+0", Granted)
		w.crash()
		w.start()
		began := time.Now()
		for process := 1; w.Lock(w.t.Context(), req(fmt.Sprintf("a%d:s0+0", process), reclaiming)) == Granted; process++ {
			w.pass(time.Second)
		}
		same(t, "the length of the grace period", time.Since(began).Round(5*time.Second), maxStretch*testGrace)
	})
}

func TestGraceEndsWhenNobodyIsAwaited(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:s0+0", Granted)
		w.lock("b1:s0+0", Granted)
		w.crash()
		w.start()
		_, err := w.Free(w.t.Context(), "b")
		same(t, "error", err, nil)
		w.Rebooted(w.t.Context(), addressOf("a"), Notice{"a", 3}) // of the boot in which it locked
		w.pass(time.Second)
		w.lock("c1:x0+0", DeniedGracePeriod)
		w.Rebooted(w.t.Context(), addressOf("a"), Notice{"a", 5})
		w.pass(time.Second)
		w.lock("c1:x0+0", Granted)
	})
}

func TestRebootedHostLosesItsLocks(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+1", Granted)
		w.lock("a1:x1+1", Granted, named("twin"), inState(9))
		w.lock("b1:x0+1?", Blocked)
		w.lock("a2:x0+1?", Blocked)
		w.Rebooted(w.t.Context(), addressOf("c"), Notice{"a", 5})
		w.wantHeld("a1:x0+1 twin1:x1+1 b1:x0+1? a2:x0+1?")
		w.Rebooted(w.t.Context(), addressOf("a"), Notice{"A.example.com", 5})
		w.wantHeld("b1:x0+1 twin1:x1+1")

		// It locks again after the next reboot before the notice has come.
		w.lock("a1:x2+1", Granted, inState(5))
		w.lock("a1:x3+1", Granted, inState(7))
		w.lock("a1:x5+1", Granted, inState(0))
		w.Rebooted(w.t.Context(), addressOf("a"), Notice{"a", 5})
		w.Rebooted(w.t.Context(), addressOf("a"), Notice{"a", 7})
		w.wantHeld("b1:x0+1 twin1:x1+1 a1:x3+1 a1:x5+1")

		w.Rebooted(w.t.Context(), addressOf("b"), Notice{"another name", 5})
		w.wantHeld("twin1:x1+1 a1:x3+1 a1:x5+1")
	})
}

func TestOperatorFreesAHost(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+1", Granted, named("twin"))
		w.lock("a1:x0+1", Granted, named("twin"), otherFile)
		w.lock("b1:x1+1", Granted, named("twin"))
		w.lock("c1:x0+1?", Blocked)
		for who, want := range map[string]string{"twin": "give the address", "d": "no client", "192.0.2.9": "no client"} {
			if _, err := w.Free(w.t.Context(), who); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("freeing %s: got %v, want %q", who, err, want)
			}
		}
		freed, err := w.Free(w.t.Context(), "192.0.2.1")
		same(t, "freed", fmt.Sprint(freed, err), "2 <nil>")
		w.wantHeld("c1:x0+1 twin1:x1+1")
		w.wantStored("c twin")
	})
}
