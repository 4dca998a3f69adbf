package fsck_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/namespace"
	"nfsquared/internal/testkit/sample"
	"nfsquared/xref"
)

const (
	outerSize = 1 << 20
	innerSize = 64 << 10
	fileCost  = 20 << 10
	deepDir   = "outer1/d/d/d/d/d/d/d/d/d/d" // deeper than a check has passes
)

func allotted(t *testing.T) sample.Pool {
	t.Parallel()
	p := sample.New(t)
	p.Allocate("outer1", outerSize)
	p.Allocate("inner2", innerSize)
	p.Write("inner2/file", 0, fileCost)
	p.Rename("inner2", "outer1/inner")
	for at := "outer1/d"; strings.HasPrefix(deepDir, at); at += "/d" {
		p.Mkdir(at)
	}
	p.Write(deepDir+"/file", 0, fileCost)
	p.Write("outer1/file", 0, fileCost)
	p.Link("outer1/file", "outer1/d/again")
	p.Settle()
	p.Check()
	return p
}

func TestBooksOfAllocationsAreRebuilt(t *testing.T) {
	const whole = innerSize + 2*fileCost
	editing := func(at string, change func(*catalog.Record)) func(sample.Pool) {
		return func(p sample.Pool) { edit(p, at, change) }
	}
	for name, c := range map[string]struct {
		harm func(sample.Pool)
		kind fsck.Kind
		says string
		used uint64 // of the outer one, afterwards
	}{
		"use too high": {editing("outer1", func(r *catalog.Record) { r.InUse += 4096 }), fsck.Accounting, "/pool/outer1: it counts 110592 bytes in use", whole},
		"use too low":  {editing("outer1/inner", func(r *catalog.Record) { r.InUse = 0 }), fsck.Accounting, "inner: it counts 0 bytes", whole},
		"file on no books": {
			editing("outer1/file", func(r *catalog.Record) { r.Holding = catalog.Holding{} }), fsck.Accounting, "charged to no allocation, and lies in /pool/outer1", whole,
		},
		"directory on no books":  {editing("outer1/d", func(r *catalog.Record) { r.Holding.In = 0 }), fsck.Accounting, "outer1/d: it is charged to no", whole},
		"allocation on no books": {editing("outer1/inner", func(r *catalog.Record) { r.Holding.In = 0 }), fsck.Accounting, "inner: it is charged to no", whole},
		"file that holds too little": {func(p sample.Pool) {
			p.Content.Close(context.Background()) // or its chores would mend that
			edit(p, "outer1/file", func(r *catalog.Record) { r.Holding.Bytes = 4096 })
		}, fsck.Accounting, "charged 4096 bytes, and needs 20480", whole},
		"tree for lost+found": {func(p sample.Pool) { setEntry(p, p.At("outer1").Ref, "d", nil); p.Remove("outer1/file") }, fsck.Unreachable, "no directory holds", innerSize},
		"lost directory":      {func(p sample.Pool) { loseRecords(p, "outer1/d/d") }, fsck.Reference, "is missing", whole},
		"lost file":           {func(p sample.Pool) { loseRecords(p, deepDir+"/file") }, fsck.Reference, "is missing", whole},
		"lost allocation":     {func(p sample.Pool) { loseRecords(p, "outer1/inner") }, fsck.Reference, "is missing", 3 * fileCost},
	} {
		t.Run(name, func(t *testing.T) {
			p := allotted(t)
			c.harm(p)
			mustName(p, check(p, false), c.kind, c.says)
			mustRepair(p)
			a, err := p.FS.Allocation(p.Root(), p.At("outer1"))
			if p.Must(err); a.Used != c.used || a.Size != outerSize {
				t.Errorf("it uses %d of %d bytes, want %d", a.Used, a.Size, c.used)
			}
		})
	}
}

func TestNoFalseAlarmInBusyAllocations(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Allocate("roomy1", 64<<20)
	p.Allocate("tight2", 100<<10)
	p.Mkdir("plain3")
	tops := []xref.Ref{p.At("roomy1").Ref, p.At("tight2").Ref, p.At("plain3").Ref}
	c := startCrowd(t, 6, 3, func(rng *rand.Rand) error {
		err := meddle(p, rng, tops)
		if err == nil && rng.IntN(8) == 0 {
			_, err = p.FS.Allocate(p.Root(), tops[rng.IntN(3)], fmt.Sprint("a", 1+rng.IntN(3)), 1+rng.Uint64N(80<<10), namespace.Attrs{})
		}
		return unlessRefused(err)
	})
	defer c.stop()
	for n := 0; c.ctx.Err() == nil && (n < rounds(10, 300) || c.changes.Load() < 3000); n++ {
		if report := check(p, n%2 == 0); report.Found > 0 {
			t.Fatalf("round %d: %+v", n, report.Problems)
		}
	}
}
