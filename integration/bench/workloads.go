package main

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"nfsquared/internal/nfs3"
)

// The sizes at a scale of 1.
const (
	defaultFiles = 4000
	defaultMiB   = 512
)

// workload is one row of the table. The number in its name is how many operations are in flight.
type workload struct {
	name, unit string
	after      string // the workload that makes what this one needs
	// The ratios to Ganesha that the two kinds of pool should reach.
	ganeshaPoolGoal, bundledGoal float64
	run                          func(*session) (units int, err error)
}

const removal = "remove-16"

// workloads are in the order that they run in.
var workloads = []workload{
	{"smallfile-1", "op/s", "", 1, 1.5, creates(1, true)},
	{"smallfile-16", "op/s", "smallfile-1", 1, 1.5, creates(16, true)},
	{"create-1", "op/s", "smallfile-16", 0.5, 0.7, creates(1, false)},
	{"create-16", "op/s", "create-1", 2, 2.5, creates(16, false)},
	{"smallread-16", "op/s", "create-16", 0.7, 1.5, (*session).smallReads},
	{"lookup-1", "op/s", "create-16", 1.3, 1.3, lookups(10, 1)},
	{"lookup-16", "op/s", "create-16", 3, 3, lookups(20, 16)},
	{"list-1", "entry/s", "create-16", 1.5, 1.5, (*session).listings},
	{"rename-16", "op/s", "create-16", 3, 3, (*session).renames},
	{"write-8", "MiB/s", "", 0.9, 0.95, func(s *session) (int, error) { return s.mibs, s.writeLarge(s.big, s.mibs) }},
	{"read-8", "MiB/s", "write-8", 0.7, 0.9, func(s *session) (int, error) { return s.mibs, s.readLarge(s.big, s.mibs) }},
	{"randread-16", "op/s", "write-8", 0.7, 1.5, (*session).randomReads},
	{removal, "op/s", "rename-16", 2, 2.5, (*session).removes},
}

func (w workload) String() string { return w.name }

// withNeeds returns the chosen workloads and all that must run before them.
func withNeeds(chosen []workload) []workload {
	needed := names(chosen)
	for _, w := range slices.Backward(workloads) {
		if slices.Contains(needed, w.name) {
			needed = append(needed, w.after)
		}
	}
	return slices.DeleteFunc(slices.Clone(workloads), func(w workload) bool { return !slices.Contains(needed, w.name) })
}

// session is what the workloads have made on one server.
type session struct {
	*client
	random     *rand.Rand
	quarter    int // of the files; each workload that creates makes so many
	mibs       int
	dir, other nfs3.Handle
	files, big []file
}

func (b *bench) newSession(srv server) *session {
	c := b.mount(srv.Export)
	s := &session{client: c, random: newRandom(), quarter: b.scaled(defaultFiles / 4), mibs: b.scaled(defaultMiB)}
	s.dir, s.other, s.big = c.mkdir(c.root, "dir"), c.mkdir(c.root, "other"), numbered(0, 1)
	// A pool places directories at random. Renames are to take the slower way, between two catalogs.
	for i := 0; srv.gateway != nil && c.home(s.dir) == c.home(s.other) && c.err == nil; i++ {
		s.other = c.mkdir(c.root, fmt.Sprint("other-", i))
	}
	b.must(c.createAll(c.mkdir(c.root, "big"), s.big, 1, false))
	return s
}

func creates(depth int, fill bool) func(*session) (int, error) {
	return func(s *session) (int, error) {
		first := len(s.files)
		s.files = append(s.files, numbered(first, s.quarter)...)
		return s.quarter, s.createAll(s.dir, s.files[first:], depth, fill)
	}
}

func lookups(quarters, depth int) func(*session) (int, error) {
	return func(s *session) (int, error) {
		count := quarters * s.quarter
		return count, s.lookUpAny(s.random, []nfs3.Handle{s.dir}, len(s.files), count, depth)
	}
}

func (s *session) smallReads() (int, error) {
	filled := s.files[:2*s.quarter]
	return len(filled), s.readSmall(filled)
}

func (s *session) listings() (int, error) {
	const times = 5
	return times * len(s.files), s.run(times, 1, func(int) { s.list(s.dir, len(s.files)) })
}

func (s *session) renames() (int, error) {
	return len(s.files), s.run(len(s.files), smallDepth, func(i int) { s.rename(s.dir, s.other, i) })
}

func (s *session) removes() (int, error) {
	return len(s.files), s.run(len(s.files), smallDepth, func(i int) { s.remove(s.other, i) })
}

func (s *session) randomReads() (int, error) {
	count := 20 * s.quarter
	return count, s.run(count, smallDepth, func(int) { s.read(&s.big[0], s.random.IntN(s.mibs*mib/page)*page, page, nil) })
}
