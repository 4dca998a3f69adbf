package proof

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/rescue"
	"nfsquared/internal/testkit/sample"
)

// This file has scrub, fsck and rescue, against damage to the pieces of files.

func (c *client) scrubDir() (mover.Scrubbed, error) {
	return c.mover().Scrub(c.ctx, mover.ScrubJob{Top: c.stat("d@1").Ref}, nil)
}

func TestScrub(t *testing.T) {
	type damage = func([]byte) []byte
	const size = mebibyte + 50
	for name, test := range map[string]struct {
		copies    int
		damage    []damage // of each copy
		complaint string
	}{
		"sound":            {2, nil, ""},
		"missing":          {2, []damage{vanish}, ""},
		"short":            {2, []damage{cutTo(size - 1)}, ""},
		"outvoted":         {3, []damage{flipByte(size - 1)}, ""},
		"outvoted in turn": {3, []damage{flipByte(5), flipByte(size - 1)}, ""},
		"two that differ":  {2, []damage{flipByte(mebibyte + 7)}, "differ at byte 1048583"},
		"all damaged":      {2, []damage{vanish, cutTo(5)}, "every copy is damaged"},
	} {
		t.Run(name, func(t *testing.T) {
			c := withForm(t, 3, plainForm)
			c.write(laid, 0, size)
			c.lay(laid, mover.LayoutRequest{Copies: &test.copies})
			before := c.stat(laid).Layout
			for i, damage := range test.damage {
				c.tamper(before[i], damage)
			}
			done, err := c.scrubDir()
			if c.Damaged = test.complaint != ""; c.Damaged {
				if err == nil || !strings.Contains(err.Error(), test.complaint) || done.Failed != 1 || !c.stat(laid).Layout.Equal(before) {
					t.Fatalf("the scrub left %+v, and says: %v", c.stat(laid).Layout, err)
				}
				return
			}
			if c.must(err); done.Compared != 1 || done.Files != uint64(min(len(test.damage), 1)) || c.stat(laid).Wanting() {
				t.Errorf("the scrub reports %+v", done)
			}
			c.wantDurable(laid, noise(size))
		})
	}
}

func (c *client) fsck(repair bool) fsck.Report {
	c.t.Helper()
	report, err := fsck.Check(c.ctx, c.Engine, fsck.Options{Repair: repair}, nil)
	c.must(err)
	return report
}

func TestFsckMendsAPieceInEveryForm(t *testing.T) {
	inEveryForm(t, func(t *testing.T, f form) {
		for _, keep := range []int{-1, 100} { // bytes of the piece
			c, want := withForm(t, 3, f), noise(wide)
			l := c.stat(laid).Layout
			p := l[len(l)-1]
			if keep < 0 {
				c.tamper(p, vanish)
			} else {
				c.tamper(p, cutTo(keep))
			}
			if !l.Spares(p) { // what it lacks is lost, and nothing else
				if _, err := c.FS.Read(c.root(), c.stat(laid).Ref, 0, wide); err == nil {
					t.Error("lost bytes can be read")
				}
				for run := range p.Runs(layout.Range{To: wide}) {
					clear(want[run.From:run.To])
				}
			}
			if report := c.fsck(false); report.Found != 1 || !strings.Contains(string(report.Problems[0].Detail), p.File(c.stat(laid).Ref)) {
				t.Fatalf("fsck finds %+v", report)
			}
			if report := c.fsck(true); report.Left > 0 {
				t.Fatalf("fsck leaves %+v", report)
			}
			c.wantContent(laid, want)
			c.wantSound(laid, f.copies)
		}
	})
}

func TestFsckKeepsTheBestOfDamagedCopies(t *testing.T) {
	for best := range 2 {
		c := withForm(t, 3, copiesForm)
		l := c.stat(laid).Layout
		c.tamper(l[best], cutTo(wide-1))
		c.tamper(l[1-best], vanish)
		if report := c.fsck(true); report.Left > 0 {
			t.Fatalf("fsck leaves %+v", report)
		}
		c.wantContent(laid, append(noise(wide)[:wide-1], 0))
		c.wantSound(laid, 2)

		// Nor does it put zeros in the place of a stale copy.
		l, c.Damaged = c.stat(laid).Layout, true
		c.must(c.Content.GiveUp(&c.root().Op, c.stat(laid).Ref, l[0].Same))
		c.tamper(l[1], vanish)
		if report := c.fsck(true); report.Left != 1 || !strings.Contains(string(report.Problems[0].Detail), "older bytes") {
			t.Fatalf("fsck says %+v", report)
		}
	}
}

// rescued returns the file laid as a rescue saves it, or nil.
func (c *client) rescued(opts rescue.Options) ([]byte, rescue.Report) {
	c.t.Helper()
	if opts.Patience = 100 * time.Millisecond; opts.Out == "" {
		opts.Out = c.t.TempDir()
	}
	report, err := rescue.Run(c.ctx, sample.Pool{Pool: c.Pool, T: c.t}.Source(), opts)
	c.must(err)
	data, _ := os.ReadFile(filepath.Join(opts.Out, laid))
	return data, report
}

func TestRescueInEveryForm(t *testing.T) {
	inEveryForm(t, func(t *testing.T, f form) {
		c := withForm(t, 3, f)
		c.write(laid, 5*unit, small) // which leaves a stripe's columns of different lengths
		want := overlaid(noise(wide), 5*unit, small)
		sample.Pool{Pool: c.Pool, T: t}.Kill()
		if got, report := c.rescued(rescue.Options{}); string(got) != string(want) || report.Lost > 0 {
			t.Fatalf("after a crash, %d bytes were saved: %+v", len(got), report)
		}

		c.open()
		c.wantSound(laid, f.copies)
		r := c.stat(laid)
		c.Stop()
		gone := r.Layout[len(r.Layout)-1]
		c.must(c.diskOf(gone).Remove(gone.File(r.Ref)))
		got, report := c.rescued(rescue.Options{})
		if spared := r.Layout.Spares(gone); spared != (string(got) == string(want)) || spared != (report.Lost == 0) || !strings.HasPrefix(string(want), string(got)) {
			t.Fatalf("without a piece, %d bytes were saved: %+v", len(got), report)
		}
	})
}

func TestRescueLinksToACopyThatIsThere(t *testing.T) {
	c := withForm(t, 3, copiesForm)
	r, out := c.stat(laid), t.TempDir()
	c.tamper(r.Layout[0], vanish)
	c.Stop()
	c.rescued(rescue.Options{Out: out, Links: true, Prefix: "/P"})
	if target, _ := os.Readlink(filepath.Join(out, laid)); target != fmt.Sprintf("/P%d/%s", r.Layout[1].Partition, r.Layout[1].File(r.Ref)) {
		t.Errorf("the link leads to %q", target)
	}
}

func TestNoPartPassesForAFileThatLostItsRecord(t *testing.T) {
	inEveryForm(t, func(t *testing.T, f form) {
		c := withForm(t, 3, f)
		r := c.stat(laid)
		c.Content.Reclaim(c.ctx, true)
		c.must(c.Catalogs.All()[0].Update(&c.root().Op, func(tx *catalog.Txn) error {
			unmade := r.CloneLayout()
			for i := range unmade.Layout {
				unmade.Layout[i].Made = false // so it does not become garbage
			}
			tx.Put(r, unmade)
			tx.Put(unmade, nil)
			return nil
		}))
		c.Stop()
		whole, out := r.Layout.Has(layout.Piece.Whole), t.TempDir()
		got, report := c.rescued(rescue.Options{Out: out})
		if whole && string(got) != string(noise(wide)) || !whole && got != nil || report.Lost == 0 {
			t.Errorf("%d bytes were saved under its name: %+v", len(got), report)
		}
		if strays, _ := os.ReadDir(filepath.Join(out, "lost+found/files")); !whole && len(strays) != len(r.Layout) {
			t.Errorf("lost+found has %v", strays)
		}

		c.open()
		if report := c.fsck(true); report.Left > 0 {
			t.Fatalf("fsck leaves %+v", report)
		}
		tree := c.tree()
		if o, named := tree[laid]; named != whole || whole && o.bytes != string(noise(wide)) || !whole && tree.entriesOf("lost+found") != len(r.Layout) {
			t.Errorf("after a repair the pool has %v", tree)
		}
	})
}
