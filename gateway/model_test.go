package gateway

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/placement"
)

// The model test plays seeded histories against a gateway and against a model
// (model_state_test.go), and compares every reply.
//
// To cover another kind of pool, add a setup. To cover something else that can
// happen, add an operation: to all histories below, or to one setup's.

// setup is a kind of pool.
type setup struct {
	name       string
	partitions int
	policy     string
	prepare    func(*history)   // optional; runs before the first operation
	operations []operation      // besides those of every setup
	layout     placement.Choice // of new files
	near       bool             // no file reaches the last region, whose hole would take long to copy
}

var setups = []setup{
	{name: "one partition", partitions: 1, policy: "weighted-free"},
	{name: "taking turns", partitions: 3, policy: "round-robin"},
	{name: "nine partitions", partitions: 9, policy: "round-robin"}, // the ninth has longer references
}

// operation draws its arguments, acts on the pool and on the model, and compares.
type operation struct {
	name   string
	weight int
	run    func(*history)
}

var operations = []operation{
	{"create", 16, (*history).create},
	{"mkdir", 12, (*history).mkdir},
	{"symlink", 3, (*history).symlink},
	{"mknod", 3, (*history).mknod},
	{"link", 8, (*history).link},
	{"remove", 8, (*history).remove},
	{"rmdir", 6, (*history).rmdir},
	{"rename", 20, (*history).rename},
	{"lookup", 5, (*history).lookup},
	{"list", 4, (*history).list},
	{"access", 3, (*history).access},
	{"setattr", 10, (*history).setattr},
	{"truncate", 10, (*history).truncate},
	{"write", 30, (*history).write},
	{"read", 14, (*history).read},
	{"commit", 3, (*history).commit},

	{"move", 4, (*history).move},
	{"rebalance", 1, (*history).rebalance},
	{"settle", 3, func(h *history) { h.settle() }},
	{"checkpoint", 2, func(h *history) { h.checkpoint() }},
	{"restart", 1, (*history).restartCleanly},
	{"crash", 2, (*history).crashAndRecover},
	{"power cut", 1, (*history).cutPowerOfOne},
}

func TestModel(t *testing.T) {
	for _, s := range slices.Concat(setups, allocationSetups, layoutSetups) {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			outcomes := map[string]int{}
			rapid.Check(t, func(rt *rapid.T) { play(inRapid{t, rt}, s, outcomes) })
			t.Log(outcomes)
		})
	}
}

// history is one run of the model test.
type history struct {
	*rig
	*model
	draw     *rapid.T
	outcomes map[string]int // how often each call had each result
	near     bool
}

func play(t inRapid, s setup, outcomes map[string]int) {
	r := startRig(t, s.partitions, Config{Policy: withLayout(builtin(s.policy), s.layout)})
	h := &history{rig: r, model: newModel(r.root, r.stat(r.root)), draw: t.rapid, outcomes: outcomes, near: s.near}
	if s.prepare != nil {
		s.prepare(h)
	}
	actions := map[string]func(*rapid.T){}
	for _, op := range slices.Concat(operations, s.operations) {
		for i := range op.weight {
			// rapid sorts the names and favours the early ones, so spread each operation over the list.
			actions[fmt.Sprintf("%03d %s", (1000*i+500)/op.weight, op.name)] = func(*rapid.T) { op.run(h) }
		}
	}
	t.rapid.Repeat(actions)
	h.crashAndRecover()
	h.compareAll()
}

// inRapid lets fixtures fail and clean up one history, and not the whole test.
type inRapid struct {
	testing.TB
	rapid *rapid.T
}

func (t inRapid) Cleanup(f func())                  { t.rapid.Cleanup(f) }
func (t inRapid) Errorf(format string, args ...any) { t.rapid.Errorf(format, args...) }
func (t inRapid) Fatalf(format string, args ...any) { t.rapid.Fatalf(format, args...) }
func (t inRapid) Fatal(args ...any)                 { t.rapid.Fatal(args...) }
func (t inRapid) Failed() bool                      { return t.rapid.Failed() }
func (t inRapid) Output() io.Writer                 { return t.rapid.Output() }

func oneOf[T any](h *history, label string, choices ...T) T {
	return choices[h.below(label, len(choices))]
}

// below draws evenly, where rapid's own numbers would mostly be small.
func (h *history) below(label string, n int) int {
	return rapid.Custom(func(t *rapid.T) (i int) {
		for span := 1; span < 8*n; span *= 2 {
			if rapid.Bool().Draw(t, "bit") {
				i += span
			}
		}
		return i % n
	}).Draw(h.draw, label)
}

func (h *history) oneIn(n int, label string) bool { return h.below(label, n) == n-1 }

// pick mostly draws a live object of a kind (0 for any), and sometimes any that there ever was.
func (h *history) pick(kind nfs3.FileType) *node {
	fitting := slices.DeleteFunc(slices.Clone(h.nodes), func(n *node) bool { return n.gone() || kind != 0 && n.Type != kind })
	if len(fitting) == 0 || h.oneIn(16, "any object") {
		fitting = h.nodes
	}
	return oneOf(h, "object", fitting...)
}

var modelNames = []string{"a", "b", "c", "d", "e", "caf\xe9"}

func (h *history) anyName() string { return oneOf(h, "name", modelNames...) }

// pickName mostly draws a name that exists, of an object that suits.
func (h *history) pickName(suits func(*node) bool) (*node, string) {
	type place struct {
		dir  *node
		name string
	}
	var places []place
	for _, dir := range h.nodes {
		for _, name := range slices.Sorted(maps.Keys(dir.entries)) {
			if suits(dir.entries[name]) {
				places = append(places, place{dir, name})
			}
		}
	}
	if len(places) == 0 || h.oneIn(5, "any name") {
		return h.pick(nfs3.TypeDir), h.anyName()
	}
	p := oneOf(h, "entry", places...)
	return p.dir, p.name
}

var modelUsers = []nfsclient.User{{}, alice, bob, carol}

// pickUser favours those who may change n.
func (h *history) pickUser(n *node) (user, *nfsclient.Client) {
	itsOwner := modelUsers[slices.IndexFunc(modelUsers, func(u nfsclient.User) bool { return u.UID == n.UID })]
	u := oneOf(h, "user", append(modelUsers, itsOwner, itsOwner)...)
	return user(u), h.As(u)
}

// expect compares a status with the model's reasons to refuse, and reports whether the call was carried out.
func (h *history) expect(call string, got nfs3.Status, reasons refusal) bool {
	h.t.Helper()
	h.outcomes[fmt.Sprint(call, ": ", got)]++
	if len(reasons) == 0 && got != nfs3.OK || len(reasons) > 0 && !slices.Contains(reasons, got) {
		h.t.Fatalf("%s: got %q, where the reasons to refuse are %q", call, got, reasons)
	}
	return got == nfs3.OK
}

func (h *history) restartCleanly() {
	h.stop()
	if h.oneIn(2, "deleted data directory") {
		h.wipe("")
	}
	h.start()
	for _, n := range h.nodes {
		n.unsaved = 0
	}
	h.recover()
}

func (h *history) crashAndRecover() {
	h.crash()
	if h.oneIn(3, "the servers lose power too") {
		for i := range h.servers {
			h.cutPower(i)
		}
	}
	if h.oneIn(3, "deleted index") {
		h.wipe("index")
	}
	if *soak && h.oneIn(20, "deleted data directory") { // the stranger then waits out the lease
		h.wipe("")
	}
	h.start()
	for _, n := range h.nodes {
		n.unknown, n.unsaved = n.unknown|n.unsaved, 0
	}
	h.recover()
}

func (h *history) cutPower(server int) {
	h.servers[server].PowerCut(oneOf(h, "loss", crashfs.LoseAll, crashfs.Tear), uint64(h.below("tear", 256)))
}

func (h *history) cutPowerOfOne() {
	h.cutPower(h.below("server", len(h.servers)))
	h.recover()
	h.awaitUp()
}

// recover does what a client does after an interruption. Only sometimes does it
// then look at everything, so that other operations meet a cold gateway too.
func (h *history) recover() {
	for _, n := range h.nodes {
		if !n.gone() && len(n.uncommitted) > 0 {
			h.flush(n)
		}
	}
	if h.oneIn(3, "compare all") {
		h.compareAll()
	}
}

// compareAll goes through every handle that was ever given out.
func (h *history) compareAll() {
	for _, n := range h.nodes {
		res := h.Getattr(n.handle)
		if !h.expect("GETATTR", res.Status, n.exists()) {
			continue
		}
		h.observe(n, nfs3.Some(res.Attr))
		switch n.unknown = 0; n.Type {
		case nfs3.TypeDir:
			n.unsaved = 0 // GETATTR shows only what is durable
			if n.limit > 0 {
				h.compareUse(n)
			}
			h.listAs(n, user{}, h.Client, 1<<16)
		case nfs3.TypeLnk:
			equal(h.t, "READLINK", h.Readlink(n.handle).Target, n.target)
		case nfs3.TypeReg:
			h.readWhole(n)
		}
	}
}

// observe compares attributes with the model's, which learns the times that the gateway chose.
func (h *history) observe(n *node, got nfs3.Optional[nfs3.Attr]) {
	h.t.Helper()
	if !got.Set {
		if n.unknown == 0 {
			h.t.Fatalf("no attributes of object %d", n.FileID)
		}
		return
	}
	a, lastChange := got.Value, n.Ctime
	for which, pair := range map[times][2]*nfs3.Time{atime: {&n.Atime, &a.Atime}, mtime: {&n.Mtime, &a.Mtime}, ctime: {&n.Ctime, &a.Ctime}} {
		if n.moved&^n.unknown&which != 0 && !later(*pair[1], lastChange) {
			h.t.Fatalf("time %d of object %d did not move past %v: %+v", which, n.FileID, lastChange, a)
		}
		if (n.moved|n.unknown)&which != 0 {
			*pair[0] = *pair[1]
		}
	}
	if n.moved, n.Used = 0, a.Used; n.Type == nfs3.TypeDir {
		n.Size = a.Size
	}
	if a != n.Attr {
		h.t.Fatalf("attributes:\n got %+v\nwant %+v", a, n.Attr)
	}
}

// changed has the model make a change, and compares the two sides of its wcc.
func (h *history) changed(n *node, wcc nfs3.Wcc, change func()) {
	h.t.Helper()
	if n.moved|n.unknown == 0 && wcc.Before != nfs3.Some(n.WccAttr()) {
		h.t.Fatalf("before the change of object %d:\n got %+v\nwant %+v", n.FileID, wcc.Before, n.WccAttr())
	}
	change()
	h.observe(n, wcc.After)
}
