package gateway

import (
	"fmt"
	"hash/fnv"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"

	"nfsquared/internal/access"
	"nfsquared/internal/engine"
	"nfsquared/internal/handle"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/pool"
	"nfsquared/internal/view/serve"
	"nfsquared/internal/volume"
	"nfsquared/xref"
)

// export is a tree that clients can mount. It is never changed.
type export struct {
	id       handle.Export
	name     string
	root     xref.Ref
	fsid     uint64
	rules    access.Rules
	ownRules bool // they are stored, and not the gateway's

	view *serve.View // set in place of root
	spec []byte      // that the view was made from
}

// exportTable is the exports of one list.
type exportTable struct {
	from *volume.List // nil if it cannot be read
	list []*export
	byID map[handle.Export]*export
}

// exports follows the pool's list. A change holds from the first request after it.
type exports struct {
	volumes  *volume.Set
	views    *serve.Service
	fallback access.Rules
	poolHash uint64
	follows  bool // the list may come a moment after another gateway has used it
	log      *slog.Logger
	refusals refusalLog

	building sync.Mutex // one builder of a table at a time
	table    atomic.Pointer[exportTable]
}

func newExports(e *engine.Engine, fallback access.Rules) *exports {
	// Clients tell file systems apart by fsid, so it differs between pools and stays for life.
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(e.Pool.Config().Pool)) // it never fails
	return &exports{
		volumes: e.Volumes, fallback: fallback, poolHash: uint64(hash.Sum32()), follows: e.Pool.Team() != nil,
		log: e.Log, refusals: refusalLog{log: e.Log},
	}
}

func (x *exports) current() *exportTable {
	list, _ := x.volumes.List()
	if t := x.table.Load(); t != nil && t.from == list {
		return t
	}
	return x.build()
}

func (x *exports) build() *exportTable {
	x.building.Lock()
	defer x.building.Unlock()
	list, err := x.volumes.List()
	if t := x.table.Load(); t != nil && t.from == list {
		return t
	}
	t := &exportTable{from: list, byID: map[handle.Export]*export{}}
	defer x.table.Store(t)
	if err != nil {
		x.log.Error("cannot read the list of exports, so nobody is admitted", "err", err)
		return t
	}
	for _, v := range list.Volumes() {
		x.add(t, v)
	}
	x.addViews(t, x.table.Load())
	return t
}

func (x *exports) add(t *exportTable, v volume.Entry) *export {
	e := &export{id: v.ID, name: v.Name, root: v.Root, fsid: x.poolHash ^ uint64(v.ID), ownRules: len(v.Allow) > 0}
	var err error
	if e.rules, err = v.Rules(x.fallback); err != nil {
		x.log.Error("cannot read an export's rules, so it admits nobody", "export", "/"+v.Name, "err", err)
	}
	t.list, t.byID[e.id] = append(t.list, e), e
	return e
}

func (x *exports) find(match func(*export) bool) *export {
	for _, e := range x.current().list {
		if match(e) {
			return e
		}
	}
	return nil
}

// byID returns the export of a handle that this pool has signed.
func (x *exports) byID(id handle.Export) (*export, error) {
	t := x.current()
	switch e := t.byID[id]; {
	case e != nil:
		return e, nil
	case t.from == nil || (id > t.from.Last || t.from.IsMaking(id)) && (x.follows || x.volumes.Doubt() != nil):
		return nil, pool.ErrDown // a newer list has it
	}
	return nil, syscall.ESTALE
}

func (x *exports) byName(name string) *export {
	return x.find(func(e *export) bool { return e.name == name })
}

// admit returns the rule for a call, and logs refusals.
func (x *exports) admit(e *export, call *oncrpc.Call) (*access.Rule, error) {
	if call.Security == oncrpc.Inner {
		return &viewRule, nil
	}
	objection := toPeer
	rule, err := e.rules.Admit(call.Peer)
	if err == nil {
		objection, err = toTransport, checkTransport(rule, call)
	}
	if err != nil && x.refusals.due(refusedCall{call.Peer.Addr(), e, objection}) {
		x.refusals.write(e, err)
	}
	return rule, err
}

// refuseChange is the answer to a change under a read-only rule.
func (q *request) refuseChange() error {
	if log := &q.server.exports.refusals; log.due(refusedCall{q.Client, q.export, toChange}) {
		log.write(q.export, fmt.Errorf("%s may only read: to let it write, change its rule to '%s'", q.Client, q.rule.Writable()))
	}
	return syscall.EROFS
}
