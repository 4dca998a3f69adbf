package content

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
)

// Data is the result of a read. Release its Owner when done with its Bytes.
type Data struct {
	Bytes []byte
	Owner *bufpool.Buffer
	File  *catalog.Record // as of the read
}

// Read returns n bytes from off, or fewer at the end of the file. It prefers copies at the reader's site.
func (s *Store) Read(op *catalog.Op, r *catalog.Record, off uint64, n int, site string) (Data, error) {
	r, err := s.Current(op, r)
	for err == nil {
		want := within(r.Size, off, n)
		stored := within(backendBytes(r), off, want)
		if stored == 0 {
			return padded(Data{Bytes: r.Inline[min(off, uint64(len(r.Inline))):], File: r}, want), nil
		}
		if op.NoWait {
			return Data{}, catalog.ErrWouldWait
		}
		data, readErr := s.readBackend(op.Ctx, r, layout.Range{From: off, To: off + uint64(stored)}, site)
		if data.File, _, err = s.file(op, r.Ref); err == nil && stillGood(r, data.File, readErr) {
			if s.Uncertain(r) && s.Uncertain(data.File) { // only a peek knows its size
				data.File = r
			}
			if err = readErr; err == nil {
				// The file may have been cut meanwhile, or written past what was asked for.
				want = within(data.File.Size, off, n)
				if now := within(backendBytes(data.File), off, want); now <= stored {
					data.Bytes = data.Bytes[:min(now, len(data.Bytes))]
					return padded(data, want), nil
				}
			}
		}
		data.Owner.Release()
		if err == nil {
			r, err = s.Current(op, data.File)
		}
	}
	return Data{}, err
}

// stillGood reports whether what was read by a record holds for the record as it is now.
func stillGood(then, now *catalog.Record, readErr error) bool {
	if readErr != nil && (now.Ctime != then.Ctime || now.Lagging() != then.Lagging() || !now.Layout.Equal(then.Layout)) {
		return false
	}
	return !then.Layout.Has(func(p layout.Piece) bool {
		i := now.Layout.Index(p)
		return p.IsCurrent() && (i < 0 || !now.Layout[i].HoldsSame(p))
	})
}

// within returns how many of the n bytes from off lie below size.
func within(size, off uint64, n int) int { return int(min(size-min(off, size), uint64(n))) }

// backendBytes returns how much of the file comes from its backend files.
func backendBytes(r *catalog.Record) uint64 {
	switch {
	case r.Writing == 0 && !r.Layout.Made():
		return 0
	case r.Resizing:
		return r.Keep
	}
	return r.Size
}

// readBackend may return fewer bytes than were asked for. The rest are zeros.
func (s *Store) readBackend(ctx context.Context, r *catalog.Record, want layout.Range, site string) (Data, error) {
	if len(r.Layout) == 1 {
		data, err := s.readPiece(ctx, r, r.Layout[0], want)
		return data, s.explain(err, r, r.Layout[0])
	}
	pieces := s.byPreference(r, site)
	runs := runsOf(pieces, want)
	if len(runs) == 1 {
		return s.readRun(ctx, r, pieces, want)
	}
	whole := bufpool.Get(int(want.To - want.From))
	group, ctx := errgroup.WithContext(ctx)
	for _, run := range runs {
		group.Go(func() error {
			data, err := s.readRun(ctx, r, pieces, run)
			into := whole.B[run.From-want.From : run.To-want.From]
			clear(into[copy(into, data.Bytes):])
			data.Owner.Release()
			return err
		})
	}
	return Data{Bytes: whole.B, Owner: whole}, group.Wait()
}

// runsOf cuts a range wherever a piece's share of it begins or ends, so that one set of pieces holds all of each run.
func runsOf(pieces layout.Layout, whole layout.Range) (runs []layout.Range) {
	cuts := []uint64{whole.From, whole.To}
	for _, p := range pieces {
		for run := range p.Runs(whole) {
			cuts = append(cuts, run.From, run.To)
		}
	}
	slices.Sort(cuts)
	cuts = slices.Compact(cuts)
	for i := range len(cuts) - 1 {
		runs = append(runs, layout.Range{From: cuts[i], To: cuts[i+1]})
	}
	return runs
}

// byPreference returns the live pieces: the current first, then those that answer, the near, and the least loaded.
func (s *Store) byPreference(r *catalog.Record, site string) layout.Layout {
	type ranked struct {
		layout.Piece
		cost float64
	}
	const unsure, down, far = 1 << 40, 1 << 30, 1 << 20
	var all []ranked
	for _, p := range r.Layout {
		if !p.Live() {
			continue
		}
		cost := float64(down)
		if part, err := s.pool.Partition(p.Partition); err == nil && part.Up() && !part.WentBack() { // a rescue reads one that went back, but last
			if cost = part.Load(); site != "" && part.Member().Labels["site"] != site {
				cost += far
			}
		}
		if !p.IsCurrent() {
			cost += unsure
		}
		all = append(all, ranked{p, cost})
	}
	slices.SortStableFunc(all, func(a, b ranked) int { return int(a.cost) - int(b.cost) })
	pieces := make(layout.Layout, len(all))
	for i := range all {
		pieces[i] = all[i].Piece
	}
	return pieces
}

// errElected has a read start again, with a copy that has just become current.
// If the layout has changed back meanwhile, the client tries again.
var errElected = fmt.Errorf("another copy is current now, since a %w", pool.ErrDown)

// readRun reads from the first piece that holds the run and answers.
func (s *Store) readRun(ctx context.Context, r *catalog.Record, pieces layout.Layout, run layout.Range) (Data, error) {
	failure := errShort
	var silent, broken layout.Layout
	for _, p := range pieces {
		if !p.Touches(run) || ctx.Err() != nil {
			continue
		}
		if !p.IsCurrent() {
			if part, err := s.pool.Partition(p.Partition); err == nil && !part.Up() {
				failure = fmt.Errorf("%s: %w", part.Name(), pool.ErrDown)
			} else if s.demote(ctx, r, silent, layout.Unsure) || s.demote(ctx, r, broken, layout.Stale) {
				failure = errElected
			}
			break
		}
		data, err := s.readPiece(ctx, r, p, run)
		if err == nil {
			s.demote(ctx, r, broken, layout.Stale)
			return data, nil
		}
		// That a partition is down outranks damage elsewhere, since it will pass.
		if isDamage(err) {
			if broken = append(broken, p); len(silent) > 0 {
				continue
			}
		} else {
			silent = append(silent, p)
		}
		failure = s.explain(err, r, p)
	}
	return Data{}, cmp.Or(ctx.Err(), failure)
}

// demote stops reading some pieces, if the record is as it was and others can stand in. It reports whether it did.
func (s *Store) demote(ctx context.Context, r *catalog.Record, bad layout.Layout, to layout.State) bool {
	c, err := s.catalogs.Own(r.Ref.Home())
	if len(bad) == 0 || err != nil {
		return false
	}
	s.stopFill(r.Ref, ErrDisturbed)
	return durably(&catalog.Op{Ctx: ctx}, c, edit(r.Ref, new(catalog.Effect), func(_ *catalog.Txn, now *catalog.Record) error {
		next, complete := now.Layout.Demoted(func(p layout.Piece) bool { return bad.Index(p) >= 0 }, to)
		if !complete || now.Ctime != r.Ctime || !now.Layout.Equal(r.Layout) {
			return errElected
		}
		now.Layout = next
		return nil
	})) == nil
}

var errShort = errors.New("it is shorter than the file; run `nfsq fsck`")

func isDamage(err error) bool {
	return errors.Is(err, errShort) || errors.Is(err, fs.ErrNotExist) || isRefusal(err)
}

func (s *Store) readPiece(ctx context.Context, r *catalog.Record, piece layout.Piece, run layout.Range) (data Data, err error) {
	err = s.onPiece(ctx, r, piece, func(f backendFile) error {
		data.Bytes, data.Owner, err = f.part.Client().Read(f.ctx, f.path, run.From, int(run.To-run.From))
		return err
	})
	end := run.From + uint64(len(data.Bytes))
	switch {
	case errors.Is(err, fs.ErrNotExist) && !piece.Made && !errors.Is(err, errWrittenOff):
		return Data{}, nil
	case err == nil && end < run.To && piece.Made && !r.Lagging() && !piece.Fits(r.Size, end):
		data.Owner.Release()
		return Data{}, errShort
	}
	return data, err
}

// padded cuts data to n bytes, or fills it up with zeros.
func padded(data Data, n int) Data {
	if len(data.Bytes) >= n {
		data.Bytes = data.Bytes[:n]
		return data
	}
	whole := bufpool.Get(n)
	clear(whole.B[copy(whole.B, data.Bytes):])
	data.Owner.Release()
	return Data{whole.B, whole, data.File}
}

// Uncertain reports whether a record's size and times await recovery from a crash.
func (s *Store) Uncertain(r *catalog.Record) bool {
	if r.Writing == 0 {
		return false
	}
	c, err := s.catalogs.Get(r.Ref.Home())
	return err != nil || r.Writing != c.Epoch()
}

// Current returns r, or what recovery makes of it if it is Uncertain.
func (s *Store) Current(op *catalog.Op, r *catalog.Record) (*catalog.Record, error) {
	if !s.Uncertain(r) {
		return r, nil
	}
	if op.NoWait {
		return nil, catalog.ErrWouldWait
	}
	return s.Settle(op, r.Ref)
}
