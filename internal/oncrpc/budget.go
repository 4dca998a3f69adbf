package oncrpc

import (
	"slices"
	"sync"
)

// usage is an amount of work in flight.
type usage struct{ calls, bytes int }

func (u usage) plus(v usage) usage  { return usage{u.calls + v.calls, u.bytes + v.bytes} }
func (u usage) minus(v usage) usage { return usage{u.calls - v.calls, u.bytes - v.bytes} }

// fits reports whether more can be added to u without crossing limit. Asking
// for none of something is fine even where u is already over.
func (u usage) fits(more, limit usage) bool {
	return (more.calls <= 0 || u.calls+more.calls <= limit.calls) &&
		(more.bytes <= 0 || u.bytes+more.bytes <= limit.bytes)
}

// What every connection may have in flight without borrowing.
const (
	allowedCalls = 4
	allowedBytes = 64 << 10
)

// borrowed returns the part of a connection's usage that the totals count.
func (u usage) borrowed() usage {
	return usage{max(u.calls-allowedCalls, 0), max(u.bytes-allowedBytes, 0)}
}

// account is one connection's part of the budget, whose mutex guards it.
type account struct {
	held    usage
	wanted  usage         // while it waits
	granted chan struct{} // capacity 1
}

// loan returns how much more a must borrow to hold more.
func (a *account) loan(more usage) usage {
	return a.held.plus(more).borrowed().minus(a.held.borrowed())
}

// budget shares the limits on work in flight among connections. When it runs
// short, the connection that holds least is served first.
type budget struct {
	perAccount, total usage

	mu      sync.Mutex // guards the fields below and every account
	lent    usage
	waiting []*account // oldest first
}

// request reserves more for a and returns true, or else queues a, which must
// then receive from a.granted or withdraw.
func (b *budget) request(a *account, more usage) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	loan := a.loan(more)
	if a.held.fits(more, b.perAccount) && (loan == usage{} || len(b.waiting) == 0 && b.lent.fits(loan, b.total)) {
		b.add(a, more)
		return true
	}
	a.wanted = more
	b.waiting = append(b.waiting, a)
	b.grant()
	select {
	case <-a.granted:
		return true
	default:
		return false
	}
}

// withdraw takes back a queued request, even one granted meanwhile.
func (b *budget) withdraw(a *account) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := slices.Index(b.waiting, a); i >= 0 {
		b.waiting = slices.Delete(b.waiting, i, i+1)
	} else {
		<-a.granted
		b.add(a, usage{}.minus(a.wanted))
	}
	b.grant()
}

// adjust changes a reservation without waiting, even past the limits.
func (b *budget) adjust(a *account, from, to usage) {
	if from == to {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.add(a, to.minus(from))
	b.grant()
}

func (b *budget) add(a *account, more usage) {
	b.lent = b.lent.plus(a.loan(more))
	a.held = a.held.plus(more)
}

func (b *budget) grant() {
	for {
		i := b.nextInLine()
		if i < 0 {
			return
		}
		a := b.waiting[i]
		if !b.lent.fits(a.loan(a.wanted), b.total) {
			return
		}
		b.waiting = slices.Delete(b.waiting, i, i+1)
		b.add(a, a.wanted)
		a.granted <- struct{}{}
	}
}

// nextInLine returns the index of the waiter to serve next, or -1 if all are
// held back by their own limits.
func (b *budget) nextInLine() int {
	next := -1
	for i, a := range b.waiting {
		switch {
		case !a.held.fits(a.wanted, b.perAccount):
		case a.loan(a.wanted) == usage{}:
			return i
		case next < 0 || a.held.bytes < b.waiting[next].held.bytes:
			next = i
		}
	}
	return next
}

// exhausted reports whether a connection is waiting for the totals.
func (b *budget) exhausted() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.nextInLine() >= 0
}

func (b *budget) heldBy(a *account) usage {
	b.mu.Lock()
	defer b.mu.Unlock()
	return a.held
}
