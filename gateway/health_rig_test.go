package gateway

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"nfsquared/internal/admin"
	"nfsquared/internal/handle"
	"nfsquared/internal/health"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/xdr"
)

// healthRule holds every test of a rig to this: whenever a client's call fails or waits for a cause in the pool, health says so.
type healthRule struct {
	r    *rig
	data string

	mu   sync.Mutex // one question at a time; guards the fields below
	kept time.Time  // when health last said so
	over bool
}

// overlong is well beyond the wait that health reports, and short of that after which a call is turned away.
const overlong = 18 * time.Second

func (r *rig) holdToHealthRule() {
	rule := &healthRule{r: r, data: r.config.Data}
	r.Client = r.Witnessed(rule.witness)
	r.t.Cleanup(func() {
		rule.mu.Lock()
		defer rule.mu.Unlock()
		rule.over = true
	})
}

func (h *healthRule) witness(procedure uint32, args xdr.Encodable) (ended func(nfs3.Status)) {
	gateway, answered := h.r.addr.Load(), make(chan struct{})
	waiting := time.AfterFunc(overlong, func() {
		h.check(gateway, nfs3.ProcName(procedure)+" waits", func() bool {
			select {
			case <-answered:
				return true
			default:
				return false
			}
		})
	})
	return func(status nfs3.Status) {
		waiting.Stop()
		close(answered)
		if !slices.Contains([]nfs3.Status{nfs3.ErrJukebox, nfs3.ErrIO, nfs3.ErrServerFault, nfs3.ErrNoSpc}, status) {
			return
		}
		var e xdr.Encoder
		args.Encode(&e)
		if d := xdr.NewDecoder(e.Buf); !handle.IsControl(d.Opaque(nfs3.MaxHandle)) { // that has refused a user's request
			h.check(gateway, nfs3.ProcName(procedure)+" got "+status.Error(), func() bool { return false })
		}
	}
}

func (h *healthRule) check(gateway *string, what string, moot func() bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.over || time.Since(h.kept) < time.Second { // a flood of calls fails for one cause
		return
	}
	status, err := admin.GetStatus.Call(context.Background(), admin.Local(h.data), admin.None{})
	switch {
	case err != nil || h.r.addr.Load() != gateway || moot(): // the test has stopped that gateway
	case slices.ContainsFunc(status.Health, func(w health.Warning) bool { return w.Severity == health.Critical }):
		h.kept = time.Now()
	default:
		h.r.t.Errorf("a client's %s, and health says only %q", what, status.Warnings)
	}
}

// warning returns the warning of a kind that has a phrase, as status and the metrics both have it.
func (r *rig) warning(kind health.Kind, phrase string) (w health.Warning, found bool) {
	r.t.Helper()
	status := operate(r, admin.GetStatus, admin.None{})
	for i, w := range status.Health {
		if w.Kind == kind && strings.Contains(status.Warnings[i], phrase) {
			if !strings.HasPrefix(w.Command, "nfsq ") || !strings.Contains(status.Warnings[i], "`"+w.Command+"`") {
				r.t.Errorf("no command cures %+v", w)
			}
			return w, r.scrape().sum(`nfsq_health_warnings{kind="`+string(kind)+`"`) > 0
		}
	}
	return w, false
}

func (r *rig) warns(kind health.Kind, phrase string) health.Warning {
	r.t.Helper()
	w, found := r.warning(kind, phrase)
	if !found {
		r.t.Fatalf("no warning of the kind %s says %q: %q", kind, phrase, operate(r, admin.GetStatus, admin.None{}).Warnings)
	}
	return w
}

func (r *rig) awaitWarning(kind health.Kind, phrase string) (w health.Warning) {
	r.t.Helper()
	r.pollWarnings("a warning of the kind "+string(kind)+" says "+phrase, func([]string) (found bool) { w, found = r.warning(kind, phrase); return found })
	return w
}

func (r *rig) awaitWell() {
	r.t.Helper()
	r.pollWarnings("all is well", func(all []string) bool { return len(all) == 0 && r.scrape().sum("nfsq_health_warnings") <= 0 })
}

func (r *rig) pollWarnings(what string, done func([]string) bool) {
	r.t.Helper()
	var last []string
	defer func() {
		if r.t.Failed() {
			r.t.Logf("the warnings were %q", last)
		}
	}()
	testpool.Eventually(r.t, what, func() bool {
		time.Sleep(20 * time.Millisecond)
		last = operate(r, admin.GetStatus, admin.None{}).Warnings
		return done(last)
	})
}
