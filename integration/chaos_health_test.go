package integration

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"nfsquared/integration/internal/lab"
)

// chaosStatus is what the chaos test reads of nfsq status.
type chaosStatus struct {
	Partitions  []struct{ Name, State, Role string }
	Catalogs    []struct{ Open bool }
	Health      []struct{ Kind, Subject string }
	Warnings    []string
	InlineBytes int64 `json:"inline_bytes"`
}

func statusAt(g *lab.Gateway) chaosStatus { return lab.JSON[chaosStatus](g, "status") }

func (s chaosStatus) warnsOf(kinds ...string) bool {
	for _, w := range s.Health {
		if slices.Contains(kinds, w.Kind) {
			return true
		}
	}
	return false
}

// roleOf returns "" for a server that is not in the pool.
func (s chaosStatus) roleOf(server *chaosServer) string {
	for _, p := range s.Partitions {
		if p.Name == server.name {
			return p.Role
		}
	}
	return ""
}

const (
	// longWait is a little over the 10 s after which a gateway counts a call as stalled.
	longWait = 12 * time.Second
	// shownAtLeast is how long a gateway warns of a failed call, even if the cause has gone.
	shownAtLeast = 2 * time.Second
)

// judgeWarnings holds the gateways to the rule that status has a warning whenever a client's call fails or waits long.
// A slow machine can only keep it from judging: a wait must outlast the status, and a failure must still be recent.
func (c *chaos) judgeWarnings() {
	for _, w := range c.crew.writers {
		before := w.setbacks()
		refused := before.refused.After(c.disturbed) && time.Since(before.refused) < shownAtLeast
		stalled := !before.waiting.IsZero() && min(time.Since(before.waiting), time.Since(c.disturbed)) > longWait
		if !refused && !stalled {
			continue
		}
		warned := len(statusAt(w.gateway).Warnings) > 0
		switch {
		case warned:
			c.judged++
		case refused && time.Since(before.refused) < shownAtLeast:
			c.t.Fatalf("status has no warning, though in %s %v", w.mount, before.refusal)
		case stalled && !c.isServedSoon(w, before.waiting):
			c.t.Fatalf("status has no warning, though a call in %s has waited for %v", w.mount, time.Since(before.waiting))
		}
		time.Sleep(statusPause)
	}
}

// isServedSoon allows for a reply that was on its way while status ran.
func (c *chaos) isServedSoon(w *writer, waiting time.Time) bool {
	time.Sleep(time.Second)
	return !w.setbacks().waiting.Equal(waiting)
}

// statusPause keeps the asking from taking the machine.
const statusPause = 100 * time.Millisecond

func (c *chaos) awaitStatus(what string, g *lab.Gateway, holds func(chaosStatus) bool) {
	c.t.Helper()
	c.await(what, func() bool {
		if holds(statusAt(g)) {
			return true
		}
		time.Sleep(statusPause)
		return false
	})
}

// awaitWarning waits for one of some kinds, unless a drain has taken the cause out of the pool.
func (r *round) awaitWarning(kinds ...string) {
	r.awaitStatus(fmt.Sprint("a warning of ", kinds), r.gateway, func(s chaosStatus) bool { return s.warnsOf(kinds...) || s.roleOf(r.victim) == "" })
	r.note("status has warned")
}

// aftermath lists the warnings that stay for a while after their cause has gone.
var aftermath = []string{"calls-failing", "partition-errors"}

// settle waits until the pool has recovered by itself.
func (c *chaos) settle() {
	for _, g := range c.gateways {
		c.awaitStatus("the pool to recover", g, func(s chaosStatus) bool {
			if s.warnsOf("damage", "lost-files") {
				c.t.Fatalf("status reports damage: %q", s.Warnings)
			}
			recovered := true
			for _, w := range s.Health {
				recovered = recovered && slices.Contains(aftermath, w.Kind)
			}
			for _, p := range s.Partitions {
				recovered = recovered && p.State == "up"
			}
			for _, catalog := range s.Catalogs {
				recovered = recovered && catalog.Open
			}
			return recovered
		})
	}
	c.note("the pool has recovered")
	c.settled = true
}

func (c *chaos) awaitAllWell() {
	for _, g := range c.gateways {
		c.await("status --check to pass", func() bool {
			if g.Command("status", "--check").Try(c.t).Code == 0 {
				return true
			}
			time.Sleep(5 * statusPause)
			return false
		})
	}
}

// describe is for the report of a failure.
func (c *chaos) describe() string {
	var text strings.Builder
	for _, g := range c.gateways {
		result := g.Command("status").Try(c.t)
		text.WriteString(result.Stdout + result.Stderr)
	}
	return text.String()
}
