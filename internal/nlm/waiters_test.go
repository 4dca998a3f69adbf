package nlm

import (
	"context"
	"testing"
	"time"
)

func refuse(string) (bool, error)      { return false, nil }
func unreachable(string) (bool, error) { return false, ErrNotSent }
func unanswered(string) (bool, error)  { return false, errBroken }

func TestWaitersAreServedInOrder(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+0", Granted)
		for _, waiter := range []string{"c1:x0+0?", "b1:x0+0?", "d1:x0+0?", "c1:x0+0?"} {
			w.lock(waiter, Blocked)
		}
		w.unlock("a1:x0+0")
		w.lock("a1:x0+0", Denied)
		w.unlock("c1:x0+0")
		w.wantCallbacks("c1 b1")
		w.wantHeld("b1:x0+0 d1:x0+0?")
	})
}

func TestReadersGiveWayToAWriterForAWhile(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:s0+0", Granted)
		w.lock("b1:x0+0?", Blocked)
		w.lock("c1:s0+0?", Blocked)
		w.unlock("a1:s0+0")
		w.wantHeld("b1:x0+0 c1:s0+0?")

		w.unlock("b1:x0+0")
		w.lock("b1:x0+0?", Blocked)
		w.lock("d1:s0+0?", Blocked)
		w.lock("e1:s0+0", Granted)
		w.pass(courtesy + tick)
		w.wantHeld("c1:s0+0 d1:s0+0 e1:s0+0 b1:x0+0?")
	})
}

func TestGrantIsSentUntilAnswered(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+0", Granted)
		w.lock("b1:x0+0?", Blocked)
		w.answerWith(unanswered)
		w.unlock("a1:x0+0")
		w.pass(3 * tick)
		w.wantCallbacks("b1 b1 b1")
		w.answerWith(nil)
		w.pass(time.Hour)
		w.wantCallbacks("b1")
		w.wantHeld("b1:x0+0")
	})
}

func TestAskingAgainStandsInForTheCallback(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+0", Granted)
		w.lock("b1:x0+0?", Blocked)
		w.answerWith(unreachable)
		w.unlock("a1:x0+0")
		w.lock("b1:x0+0?", Granted)
		w.answerWith(refuse)
		w.pass(time.Hour)
		w.wantCallbacks("b1")
		w.wantHeld("b1:x0+0")
	})
}

func TestRefusedGrant(t *testing.T) {
	for name, c := range map[string]struct {
		first func(string) (bool, error)
		want  string
	}{
		"at once":                 {refuse, "b1:s0+4 c1:x4+2"},
		"after a call that fails": {unreachable, "b1:s0+4 c1:x4+2"},
		"after a lost answer":     {unanswered, "b1:x0+0 c1:x4+2?"},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, Limits{}, func(w *world) {
				w.lock("a1:s0+0", Granted)
				w.lock("b1:s0+4", Granted)
				w.lock("b1:x0+0?", Blocked)
				w.lock("c1:x4+2?", Blocked)
				answer := c.first
				w.answerWith(func(who string) (bool, error) {
					if who == "c1" {
						return true, nil
					}
					defer func() { answer = refuse }()
					return answer(who)
				})
				w.unlock("a1:s0+0")
				w.pass(time.Second)
				w.wantHeld(c.want)
			})
		})
	}
}

func TestCancelTakesBackAGrantThatIsUnanswered(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x4+0", Granted)
		w.lock("b1:x0+4", Granted)
		w.lock("b1:s0+0?", Blocked)
		w.answerWith(unanswered)
		w.unlock("a1:x0+0")
		w.lock("c1:s0+1", Granted)
		w.cancel("b1:s0+0", Granted)
		w.wantHeld("b1:s0+4 c1:s0+1")
		w.cancel("b1:s0+0", Granted)
		w.cancel("b1:s0+4", Denied)
	})
}

func TestAnswerWaitsForTheCallbackUnderWay(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+0", Granted)
		w.lock("b1:x0+0?", Blocked)
		arrived := make(chan struct{})
		w.answerWith(func(string) (bool, error) {
			time.Sleep(callbackWait / 2)
			close(arrived)
			return false, nil
		})
		w.unlock("a1:x0+0")
		w.lock("b1:x0+0?", Granted)
		select {
		case <-arrived:
		default:
			t.Error("the callback arrives after the answer")
		}
		w.wantHeld("b1:x0+0")
	})
}

func TestDeadlockAcrossFiles(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		w.lock("a1:x0+0", Granted)
		w.lock("b1:x0+0", Granted, otherFile)
		w.lock("a1:x0+0?", Blocked, otherFile)
		w.lock("b1:x0+0?", Deadlock)
		w.lock("b2:x0+0?", Blocked)
	})
}

func TestLimits(t *testing.T) {
	inWorld(t, Limits{Locks: 3, HostLocks: 2, Waiters: 3, HostWaiters: 2, Hosts: 4, AddressHosts: 2}, func(w *world) {
		w.lock("a1:x0+10", Granted)
		w.lock("a1:x20+1", Granted)
		w.lock("a2:x30+1", DeniedNoLocks)
		w.lock("a1:s5+1", DeniedNoLocks)
		same(t, "an unlock that splits", w.Unlock(context.Background(), req("a1:x5+1")), DeniedNoLocks)
		same(t, "a share", w.Share(context.Background(), req("a1:x0+0").From, 1, &ShareArgs{Host: "a"}), DeniedNoLocks)
		w.lock("a1:x10+1", Granted)

		w.lock("b1:x0+1?", Blocked)
		w.lock("b2:x0+1?", Blocked)
		w.lock("b3:x0+1?", DeniedNoLocks)
		w.lock("c1:x0+1?", Blocked)
		w.lock("c2:x0+1?", DeniedNoLocks)
		w.cancel("b2:x0+1", Granted)

		w.lock("c1:x40+1", Granted)
		w.lock("c1:x50+1", DeniedNoLocks)
		w.lock("c2:x0+1?", DeniedNoLocks)
		w.unlock("c1:x40+1")

		w.lock("a1:x0+1", Denied, named("second"))
		w.lock("d1:x0+1", DeniedNoLocks)
		w.pass(idleHostAge + time.Second)
		w.lock("b1:x0+1", DeniedNoLocks, named(string(make([]byte, maxHostName+1))))
		w.lock("d1:x0+1", Denied)
	})
	inWorld(t, Limits{AddressHosts: 1}, func(w *world) {
		w.lock("a1:s0+1", Granted)
		w.lock("a1:s0+1", DeniedNoLocks, named("second"))
	})
}

func TestShares(t *testing.T) {
	inWorld(t, Limits{}, func(w *world) {
		a, b := req("a1:x0+0"), req("b1:x0+0")
		for modes := range Access(256) {
			first := &ShareArgs{Host: "a", Access: modes & 3, Deny: modes >> 2 & 3}
			second := &ShareArgs{Host: "b", Access: modes >> 4 & 3, Deny: modes >> 6}
			want := Granted
			for _, kind := range []Access{Read, Write} {
				if first.Access&kind != 0 && second.Deny&kind != 0 || second.Access&kind != 0 && first.Deny&kind != 0 {
					want = Denied
				}
			}
			same(t, "the first share, in place of the last", w.Share(w.t.Context(), a.From, a.File, first), Granted)
			same(t, "the second share", w.Share(w.t.Context(), b.From, a.File, second), want)
			w.Unshare(b.From, a.File, second)
		}
		w.Unshare(b.From, a.File, &ShareArgs{Host: "a"})
		w.Unshare(a.From, a.File, &ShareArgs{Host: "a", Owner: []byte("another")})
		w.lock("b1:x1+0", Granted)
		w.wantHeld("a:read-write/read-write b1:x1+0")
	})
}
