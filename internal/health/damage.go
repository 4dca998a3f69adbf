package health

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"slices"
	"strings"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/fsck"
	"nfsquared/internal/mover"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

func init() { register("damage", Critical, damageFound) }

// finder is the kind of job that found some damage.
type finder string

const (
	byFsck     finder = "fsck"
	byScrub    finder = "scrub"
	byWriteOff finder = "write-off"
)

// damage is a number of problems that only another run of their finder can tell to be cured.
type damage struct {
	By    finder   `json:"by"`
	Top   xref.Ref `json:"top"` // of what was checked
	Count int      `json:"count"`
	First string   `json:"first"`
}

// damagedFile is cured also by being removed, or by being changed so that all its copies are sound.
type damagedFile struct {
	By      finder   `json:"by"`
	Ref     xref.Ref `json:"ref"`
	State   uint64   `json:"state"` // the stateOf it when it was last found damaged
	Problem string   `json:"problem"`
}

const lostAndFound = "/" + catalog.RootName + "/lost+found"

func damageFound(l *look) {
	if !l.leads() {
		return
	}
	f := l.findings()
	for _, by := range []finder{byFsck, byScrub, byWriteOff} {
		n, first := f.sum(by)
		switch {
		case n == 0:
		case by == byFsck:
			l.warn(string(by), fmt.Sprintf("fsck found damage, and %s left; the first: %s", count(n, "problem is", "problems are"), first),
				"`nfsq fsck --repair` mends what it can and lists the rest; this goes once a check finds nothing")
		case by == byScrub:
			l.warn(string(by), fmt.Sprintf("a scrub found damage that it could not repair in %s; the first: %s", count(n, "file", "files"), first),
				"`nfsq scrub` lists them; drop a wrong copy with `nfsq layout --drop NAME PATH` and replace it with `nfsq layout --copies N PATH`, or restore the file from a backup")
		default:
			l.warn(string(by), fmt.Sprintf("a write-off lost metadata, which damaged %s; the first: %s", count(n, "name or file", "names or files"), first),
				"restore what is missing, and take what you need from "+lostAndFound+"; this goes once `nfsq fsck` finds nothing")
		}
	}
}

func (f findings) sum(by finder) (n int, first string) {
	for _, d := range slices.Backward(f.Others) {
		if d.By == by {
			n, first = n+d.Count, d.First
		}
	}
	for _, file := range slices.Backward(f.Files) {
		if file.By == by {
			n, first = n+1, file.Problem
		}
	}
	return n, first
}

// forget drops what a finder found anywhere.
func (f *findings) forget(by finder) {
	f.Files = slices.DeleteFunc(f.Files, func(file damagedFile) bool { return file.By == by })
	f.Others = slices.DeleteFunc(f.Others, func(d damage) bool { return d.By == by })
}

// add lists files while there is room, and counts the rest with the others. Earlier damage in the same place stays.
func (f *findings) add(files []damagedFile, others damage) {
	for _, file := range files {
		switch i := slices.IndexFunc(f.Files, func(old damagedFile) bool { return old.By == file.By && old.Ref == file.Ref }); {
		case i >= 0:
			f.Files[i] = file
		case len(f.Files) < maxFiles:
			f.Files = append(f.Files, file)
		default:
			others.Count, others.First = others.Count+1, file.Problem
		}
	}
	if len(f.Others) >= maxTops {
		others.Top = catalog.Root
	}
	switch i := slices.IndexFunc(f.Others, func(d damage) bool { return d.By == others.By && d.Top == others.Top }); {
	case others.Count == 0:
	case i < 0:
		f.Others = append(f.Others, others)
	case others.Count > f.Others[i].Count:
		f.Others[i] = others
	}
}

// stateOf changes when a file is written, or its copies are.
func stateOf(r *catalog.Record) uint64 {
	h := fnv.New64a()
	_, _ = fmt.Fprint(h, r.Ctime) // a hash never fails
	for _, p := range r.Layout {
		_, _ = fmt.Fprint(h, " ", p.Partition, p.Serial, p.State, p.Ranges)
	}
	return h.Sum64()
}

// survey sorts what one run of a finder found into files and others.
type survey struct {
	engine *engine.Engine
	files  []damagedFile
	others damage
}

// note takes one problem. With ofBytes it is one of a file's bytes alone.
func (s *survey) note(ctx context.Context, path safetext.Name, detail string, ofBytes bool) {
	problem := clip(safetext.Line(detail))
	if path != "" {
		problem = clip(path.String()) + ": " + problem
	}
	if ofBytes && len(s.files) < maxFiles {
		if r, err := s.engine.Resolve(ctx, string(path)); err == nil && r.Kind == xref.File {
			s.files = append(s.files, damagedFile{s.others.By, r.Ref, stateOf(r), problem})
			return
		}
	}
	if s.others.Count++; s.others.Count == 1 {
		s.others.First = problem
	}
}

func clip(text string) string {
	if len(text) <= maxText {
		return text
	}
	return strings.ToValidUTF8(text[:maxText], "") + "…"
}

// checked returns what a run of fsck changes. Only one that saw the whole pool can say that something is cured.
func checked(ctx context.Context, e *engine.Engine, report fsck.Report, err error) func(*findings) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	s, complete, unlisted := survey{engine: e, others: damage{By: byFsck, Top: catalog.Root}}, err == nil, report.Left
	for _, p := range report.Problems {
		if p.Repaired {
			continue
		}
		if unlisted--; p.Kind == fsck.Unavailable {
			complete = false
		} else {
			s.note(ctx, p.Path, string(p.Detail), p.Kind == fsck.Missing)
		}
	}
	s.others.Count += max(unlisted, 0)
	return func(f *findings) {
		if complete {
			f.forget(byFsck)
		}
		if complete && report.Left == 0 {
			f.forget(byWriteOff)
		}
		f.add(s.files, s.others)
	}
}

// Checked takes the outcome of fsck.
func (m *Monitor) Checked(report fsck.Report, err error) {
	m.amend(checked(m.life, m.Engine, report, err))
}

// CheckedOffline is Checked for a pool that no gateway serves. One that is open for reading only cannot keep it.
func CheckedOffline(ctx context.Context, e *engine.Engine, report fsck.Report) {
	changes := []func(*findings){checked(ctx, e, report, nil)}
	if config := e.Pool.Config(); e.Pool.ReadOnly() || slices.Equal(findingsIn(config, nil).encode(), findingsIn(config, changes).encode()) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := store(ctx, e.Pool, changes); err != nil {
		e.Log.Warn("the pool cannot store the outcome, so `nfsq status` goes by the check before", "err", err)
	}
}

// WrittenOff takes the outcome of the repair that follows the loss of a catalog. What that mended is still lost.
func (m *Monitor) WrittenOff(report fsck.Report, err error) {
	s := survey{engine: m.Engine, others: damage{By: byWriteOff, Top: catalog.Root}}
	for _, p := range report.Problems {
		if slices.Contains([]fsck.Kind{fsck.Reference, fsck.Unreachable, fsck.Orphan}, p.Kind) {
			s.note(m.life, p.Path, string(p.Detail), false)
		}
	}
	left := checked(m.life, m.Engine, report, errors.Join(err, errUnconfirmed))
	m.amend(func(f *findings) {
		left(f)
		f.add(nil, s.others)
	})
}

// errUnconfirmed keeps a write-off's own check from clearing what an earlier write-off lost.
var errUnconfirmed = errors.New("no operator has seen the outcome")

// Scrubbed takes what a scrub did. It is complete if it went through its whole tree.
func (m *Monitor) Scrubbed(top xref.Ref, done mover.Summary, complete bool) {
	ctx, cancel := context.WithTimeout(m.life, storeTimeout)
	defer cancel()
	s := survey{engine: m.Engine, others: damage{By: byScrub, Top: top}}
	for _, failure := range done.Failures {
		if failure.Postponed {
			complete = false
		} else {
			s.note(ctx, failure.Path, failure.Cause, true)
		}
	}
	s.others.Count += int(done.Failed) - len(done.Failures)
	var covered []xref.Ref
	op := &catalog.Op{Ctx: ctx}
	for _, file := range m.findings().Files {
		if r, _ := m.Catalogs.Record(op, file.Ref); complete && m.isIn(op, r, tree{Top: top}) {
			covered = append(covered, file.Ref)
		}
	}
	m.amend(func(f *findings) {
		if complete && top == catalog.Root {
			f.forget(byScrub)
		}
		f.Files = slices.DeleteFunc(f.Files, func(file damagedFile) bool { return file.By == byScrub && slices.Contains(covered, file.Ref) })
		f.Others = slices.DeleteFunc(f.Others, func(d damage) bool { return complete && d.By == byScrub && d.Top == top })
		f.add(s.files, s.others)
	})
}

// recheckDamage drops the damaged files that are gone, or have changed and are sound now.
func (m *Monitor) recheckDamage() {
	if m.jobs.Load() == nil {
		return
	}
	for _, file := range m.findings().Files {
		if home, err := m.Catalogs.Get(file.Ref.Home()); err == nil && !home.Up() {
			continue
		}
		if m.isCured(file) {
			m.amend(func(f *findings) {
				f.Files = slices.DeleteFunc(f.Files, func(other damagedFile) bool { return other == file })
			})
		}
	}
}

func (m *Monitor) isCured(file damagedFile) bool {
	op := &catalog.Op{Ctx: m.life}
	r, err := m.Catalogs.Record(op, file.Ref)
	if err != nil || r == nil {
		return err == nil && op.Settle() == nil
	}
	state := stateOf(r)
	if last, _ := m.rechecked.Load(file.Ref); state == file.State || last == state {
		return false
	}
	verdict, err := m.Content.Compare(m.life, file.Ref, func(context.Context, int) error { return nil })
	if err == nil && len(verdict.Bad)+len(verdict.Disputed) > 0 {
		m.rechecked.Store(file.Ref, state) // so that it is not read again until it changes again
		return false
	}
	return err == nil || errors.Is(err, syscall.ESTALE)
}
