package proof

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"nfsquared/internal/namespace"
	"nfsquared/xref"
)

type verb string

const (
	create     verb = "create"
	mkdir      verb = "mkdir"
	remove     verb = "remove"
	rmdir      verb = "rmdir"
	rename     verb = "rename"
	link       verb = "link"
	lookup     verb = "lookup"
	countLinks verb = "count links"
)

// request is a call by handle, as NFS has them.
type request struct {
	verb   verb
	at, to namespace.Name
	file   xref.Ref // for link and countLinks
}

type reply struct {
	ref   xref.Ref
	links uint32
	err   error
}

// model is a file system in which one call runs at a time. It is never changed.
type model struct {
	top     xref.Ref
	entries map[namespace.Name]node
}

type node struct {
	ref   xref.Ref
	isDir bool
}

// names returns an object's names.
func (m model) names(ref xref.Ref) (names []namespace.Name) {
	for name, n := range m.entries {
		if n.ref == ref {
			names = append(names, name)
		}
	}
	return names
}

func (m model) gone(ref xref.Ref) bool { return ref != m.top && len(m.names(ref)) == 0 }

func (m model) occupied(dir xref.Ref) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(m.entries)), func(name namespace.Name) bool { return name.Dir == dir })
}

// within reports whether dir is ancestor or lies below it.
func (m model) within(dir, ancestor xref.Ref) bool {
	names := m.names(dir)
	return dir == ancestor || len(names) > 0 && m.within(names[0].Dir, ancestor)
}

// refusals returns every error that a request may get. With none, it must succeed.
func (m model) refusals(q request) (all []error) {
	when := func(applies bool, err syscall.Errno) {
		if applies {
			all = append(all, err)
		}
	}
	mustGo := func(victim node, forDir bool) {
		when(forDir && !victim.isDir, syscall.ENOTDIR)
		when(!forDir && victim.isDir, syscall.EISDIR)
		when(forDir && m.occupied(victim.ref), syscall.ENOTEMPTY)
	}
	for _, handle := range []xref.Ref{q.at.Dir, q.to.Dir, q.file} {
		if handle != 0 && m.gone(handle) {
			return []error{syscall.ESTALE}
		}
	}
	found, exists := m.entries[q.at]
	switch {
	case q.verb == create || q.verb == mkdir || q.verb == link:
		when(exists, syscall.EEXIST)
	case q.verb == countLinks || q.at.Name == "..":
	case !exists:
		return []error{syscall.ENOENT}
	case q.verb == remove || q.verb == rmdir:
		mustGo(found, q.verb == rmdir)
	case q.verb == rename && m.entries[q.to] != found:
		when(m.within(q.to.Dir, found.ref), syscall.EINVAL)
		if victim, taken := m.entries[q.to]; taken {
			mustGo(victim, found.isDir)
		}
	}
	return all
}

// step reports whether a request can get a reply, and returns the state afterwards.
func (m model) step(q request, r reply) (bool, model) {
	if refusals := m.refusals(q); r.err != nil || len(refusals) > 0 {
		return slices.Contains(refusals, r.err), m
	}
	found := m.entries[q.at]
	switch {
	case q.verb == countLinks:
		return int(r.links) == len(m.names(q.file)), m
	case q.at.Name == "..":
		return q.at.Dir == m.top || r.ref == m.names(q.at.Dir)[0].Dir, m
	case q.verb == lookup:
		return r.ref == found.ref, m
	case q.verb == rename && m.entries[q.to] == found:
		return true, m
	}
	next := model{m.top, maps.Clone(m.entries)}
	delete(next.entries, q.at)
	switch q.verb {
	case create, mkdir:
		next.entries[q.at] = node{r.ref, q.verb == mkdir}
		return m.gone(r.ref), next
	case link:
		next.entries[q.at] = node{ref: q.file}
	case rename:
		next.entries[q.to] = found
	}
	return true, next
}

// history is what several clients did below one new directory.
type history struct {
	*client
	top   xref.Ref
	clock atomic.Int64
	route func(request) reply // if set, it finds a gateway for each request

	mu          sync.Mutex // guards the fields below
	operations  []porcupine.Operation
	dirs, files []xref.Ref // all that were ever made
}

func newHistory(c *client, round int) *history {
	name := fmt.Sprintf("%d@%d", round, round%len(c.Servers)+1)
	c.mkdir(name)
	top := c.stat(name).Ref
	return &history{client: c, top: top, dirs: []xref.Ref{top}}
}

func (h *history) send(q request) reply {
	if h.route != nil {
		return h.route(q)
	}
	return q.run(h.FS, h.root())
}

func (q request) run(fs *namespace.FS, req *namespace.Request) (r reply) {
	var object *namespace.Record
	switch q.verb {
	case create, mkdir:
		spec := namespace.Spec{Kind: xref.File}
		if q.verb == mkdir {
			spec.Kind = xref.Directory
		}
		made, err := fs.Create(req, q.at.Dir, q.at.Name, spec)
		return reply{ref: made.Ref, err: err}
	case remove, rmdir:
		_, r.err = fs.Remove(req, q.at.Dir, q.at.Name, q.verb == rmdir)
	case rename:
		_, _, r.err = fs.Rename(req, q.at, q.to)
	case link:
		_, _, r.err = fs.Link(req, q.file, q.at.Dir, q.at.Name)
	case lookup:
		object, _, r.err = fs.Lookup(req, q.at.Dir, q.at.Name)
	case countLinks:
		object, r.err = fs.Stat(req, q.file)
	}
	if r.err == nil && object != nil {
		r.ref, r.links = object.Ref, object.Nlink
	}
	return r
}

func (h *history) do(q request) reply {
	called := h.clock.Add(1)
	r := h.send(q)
	returned := h.clock.Add(1)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.operations = append(h.operations, porcupine.Operation{Input: q, Call: called, Output: r, Return: returned})
	if r.err == nil && q.verb == mkdir {
		h.dirs = append(h.dirs, r.ref)
	} else if r.err == nil && q.verb == create {
		h.files = append(h.files, r.ref)
	}
	return r
}

// Few names make clients meet. Each puts a directory into another catalog.
var contested = []string{"a@1", "b@2", "c@3"}

func (h *history) draw(random *rand.Rand) request {
	h.mu.Lock()
	defer h.mu.Unlock()
	recent := func(refs []xref.Ref) xref.Ref { return refs[len(refs)-1-random.IntN(min(len(refs), 3))] }
	name := func() namespace.Name {
		n := namespace.Name{Dir: h.top, Name: contested[random.IntN(len(contested))]}
		if random.IntN(3) > 0 {
			n.Dir = recent(h.dirs)
		}
		return n
	}
	verbs := []verb{create, mkdir, remove, rmdir, rename, rename, rename, link, lookup, lookup, countLinks}
	q := request{verb: verbs[random.IntN(len(verbs))], at: name()}
	switch {
	case q.verb == rename:
		q.to = name()
	case q.verb == lookup && random.IntN(4) == 0:
		q.at.Name = ".."
	case q.verb != link && q.verb != countLinks:
	case len(h.files) == 0:
		q.verb = create
	case q.verb == link:
		q.file = recent(h.files)
	default:
		q = request{verb: countLinks, file: recent(h.files)}
	}
	return q
}

// verdict looks at all that is left, and checks the whole history against the model.
func (h *history) verdict() porcupine.CheckResult {
	for _, dir := range h.dirs {
		for _, name := range append(slices.Clone(contested), "..") {
			h.do(request{verb: lookup, at: namespace.Name{Dir: dir, Name: name}})
		}
	}
	for _, file := range h.files {
		h.do(request{verb: countLinks, file: file})
	}
	return porcupine.CheckOperationsTimeout(porcupine.Model{
		Init:  func() any { return model{h.top, map[namespace.Name]node{}} },
		Step:  func(state, q, r any) (bool, any) { return state.(model).step(q.(request), r.(reply)) },
		Equal: func(a, b any) bool { return maps.Equal(a.(model).entries, b.(model).entries) },
	}, h.operations, time.Minute)
}

func (h *history) wantLinearizable() {
	h.t.Helper()
	if result := h.verdict(); result != porcupine.Ok {
		var log strings.Builder
		for _, o := range h.operations {
			fmt.Fprintf(&log, "%4d %4d %v -> %v\n", o.Call, o.Return, o.Input, o.Output)
		}
		h.t.Fatalf("the history below directory %d is %v:\n%s", h.top, result, &log)
	}
}

// inRounds calls round on one pool. A deadlock shows as an error that the model does not know.
func inRounds(t *testing.T, rounds int, round func(*history, uint64)) {
	if *soak {
		rounds *= 10
	} else if testing.Short() {
		rounds /= 5
	}
	c := newClient(t, snugServers(t, len(contested)))
	c.open()
	for i := range rounds {
		c.renewPatience()
		h := newHistory(c, i)
		round(h, uint64(i))
		h.wantLinearizable()
		if i%10 == 0 {
			c.checkpoint()
		}
	}
}

func TestConcurrentChangesAreLinearizable(t *testing.T) {
	const clients, calls = 5, 40
	succeeded := map[verb]int{}
	inRounds(t, 100, func(h *history, seed uint64) {
		var all sync.WaitGroup
		for i := range uint64(clients) {
			all.Go(func() {
				for random, n := rand.New(rand.NewPCG(seed, i)), 0; n < calls; n++ {
					h.do(h.draw(random))
				}
			})
		}
		all.Wait()
		for _, o := range h.operations {
			if o.Output.(reply).err == nil && o.Return > o.Call+1 {
				succeeded[o.Input.(request).verb]++
			}
		}
	})
	t.Logf("calls that succeeded beside others: %v", succeeded)
	for _, v := range []verb{create, mkdir, remove, rmdir, rename, link, lookup} {
		if succeeded[v] == 0 {
			t.Errorf("no %s succeeded beside another call", v)
		}
	}
}

// Each of two or three directories is moved below the next, all at once. Were all to succeed, they would form a loop.
func TestOpposingDirectoryRenames(t *testing.T) {
	inRounds(t, 150, opposingRenames)
}

func opposingRenames(h *history, seed uint64) {
	ring, depth := contested[:2+seed%2], int(seed/2%3)
	var moves []request
	var bottoms []xref.Ref
	for i, name := range ring {
		at := namespace.Name{Dir: h.top, Name: name}
		if seed/6%2 == 1 { // each from a parent of its own
			at.Dir = h.do(request{verb: mkdir, at: at}).ref
		}
		bottom := h.do(request{verb: mkdir, at: at}).ref
		for level := range depth {
			bottom = h.do(request{verb: mkdir, at: namespace.Name{Dir: bottom, Name: contested[(i+level+1)%len(contested)]}}).ref
		}
		moves, bottoms = append(moves, request{verb: rename, at: at}), append(bottoms, bottom)
	}
	var all sync.WaitGroup
	var refused atomic.Int32
	for i, q := range moves {
		q.to = namespace.Name{Dir: bottoms[(i+1)%len(ring)], Name: q.at.Name}
		all.Go(func() {
			if h.do(q).err != nil {
				refused.Add(1)
			}
		})
	}
	if all.Wait(); refused.Load() != 1 {
		h.t.Errorf("round %d: %d renames of %d were refused; want one", seed, refused.Load(), len(ring))
	}
}

func TestTheModelNoticesAStaleAnswer(t *testing.T) {
	c := newClient(t, snugServers(t, 1))
	c.open()
	h := newHistory(c, 0)
	at := namespace.Name{Dir: h.top, Name: contested[0]}
	h.do(request{verb: create, at: at})
	found := h.do(request{verb: lookup, at: at})
	h.do(request{verb: remove, at: at})
	h.do(request{verb: lookup, at: at})
	h.operations[3].Output = found
	if result := h.verdict(); result != porcupine.Illegal {
		t.Fatalf("finding a name after its removal is %v", result)
	}
}
