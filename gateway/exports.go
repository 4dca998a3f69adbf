package gateway

import (
	"fmt"
	"hash/fnv"
	"log/slog"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/handle"
	"nfsquared/xref"
)

// export is a tree that clients can mount.
type export struct {
	id    handle.Export
	name  string
	root  xref.Ref
	fsid  uint64
	rules access.Rules
}

type exports struct {
	list     []*export
	log      *slog.Logger
	refusals rate.Sometimes
}

func newExports(e *engine.Engine, rules access.Rules) *exports {
	// Clients tell file systems apart by fsid, so it differs between pools and stays for life.
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(e.Pool.Config().Pool)) // it never fails
	const id = 1
	x := &exports{log: e.Log, list: []*export{{id, catalog.RootName, catalog.Root, uint64(hash.Sum32()) ^ id, rules}}}
	x.refusals.Interval = time.Second
	return x
}

func (x *exports) find(match func(*export) bool) *export {
	for _, e := range x.list {
		if match(e) {
			return e
		}
	}
	return nil
}

func (x *exports) byID(id handle.Export) *export {
	return x.find(func(e *export) bool { return e.id == id })
}

func (x *exports) byName(name string) *export {
	return x.find(func(e *export) bool { return e.name == name })
}

func (e *export) ruleFor(peer netip.AddrPort) (*access.Rule, error) {
	rule, err := e.rules.Admit(peer)
	if err == nil && !rule.Security.Allows(access.Plain) {
		return nil, fmt.Errorf("%s came without TLS, and the rule '%s' wants it: to let it in, add none to xprtsec", peer.Addr(), rule)
	}
	return rule, err
}

// admit is ruleFor, and logs refusals.
func (x *exports) admit(e *export, peer netip.AddrPort) (*access.Rule, error) {
	rule, err := e.ruleFor(peer)
	if err != nil {
		x.refusals.Do(func() { x.log.Warn("refused a client", "export", "/"+e.name, "err", err) })
	}
	return rule, err
}
