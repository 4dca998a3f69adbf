package fsck_test

import (
	"context"
	"slices"
	"strings"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/testkit/sample"
	"nfsquared/xref"
)

func check(p sample.Pool, repair bool) fsck.Report {
	p.T.Helper()
	report, err := fsck.Check(context.Background(), p.Engine, fsck.Options{Repair: repair}, nil)
	p.Must(err)
	return report
}

// checkImpatiently is check for a pool with a partition down.
func checkImpatiently(p sample.Pool, repair bool) fsck.Report {
	p.T.Helper()
	report, err := fsck.Check(context.Background(), p.Engine, fsck.Options{Repair: repair, Patience: 300 * time.Millisecond}, nil)
	p.Must(err)
	return report
}

// mustName fails unless a problem of a kind has some words in its path and detail.
func mustName(p sample.Pool, report fsck.Report, kind fsck.Kind, words string) {
	p.T.Helper()
	if !slices.ContainsFunc(report.Problems, func(found fsck.Problem) bool {
		return found.Kind == kind && strings.Contains(string(found.Path+": "+found.Detail), words)
	}) {
		p.T.Errorf("no %s problem says %q: %+v", kind, words, report.Problems)
	}
}

// mustRepair repairs the pool, and returns its tree as a gateway with no index finds it after a crash.
func mustRepair(p sample.Pool) sample.Tree {
	p.T.Helper()
	if report := check(p, true); report.Left > 0 {
		p.T.Fatalf("not repaired: %+v", report.Problems)
	}
	p.Check()
	p.Crash()
	p.Options.IndexDir = ""
	p.Open()
	p.Check()
	return p.Tree()
}

// put replaces a record behind the name space's back.
func put(p sample.Pool, ref xref.Ref, change func(*catalog.Record) *catalog.Record) {
	p.T.Helper()
	c, err := p.Catalogs.Get(ref.Home())
	p.Must(err)
	p.Must(c.Update(&p.Root().Op, func(tx *catalog.Txn) error {
		old, err := tx.Record(ref)
		if err == nil {
			tx.Put(old, change(old.CloneLayout()))
		}
		return err
	}))
}

func edit(p sample.Pool, at string, change func(*catalog.Record)) {
	p.T.Helper()
	put(p, p.At(at).Ref, func(r *catalog.Record) *catalog.Record { change(r); return r })
}

// loseRecords takes records away, and leaves their entries and backend files.
func loseRecords(p sample.Pool, paths ...string) {
	p.T.Helper()
	var refs []xref.Ref
	for _, at := range paths {
		refs = append(refs, p.At(at).Ref)
	}
	for _, ref := range refs {
		put(p, ref, func(r *catalog.Record) *catalog.Record {
			for i := range r.Layout {
				r.Layout[i].Made = false // so it does not become garbage
			}
			return r
		})
		put(p, ref, func(*catalog.Record) *catalog.Record { return nil })
	}
}

// setEntry changes an entry and leaves the objects alone. With no record it removes the entry.
func setEntry(p sample.Pool, dir xref.Ref, name string, to *catalog.Record) {
	p.T.Helper()
	step := catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: name}
	if to != nil {
		step.Ref, step.Kind = to.Ref, to.Kind
	}
	p.Must(p.Catalogs.View(&p.Root().Op, dir, func(tx *catalog.Txn) error {
		old, err := tx.Entry(dir, name)
		step.Old = old.Ref
		return err
	}))
	_, err := p.Catalogs.Execute(&p.Root().Op, 0, step)
	p.Must(err)
}
