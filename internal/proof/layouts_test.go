package proof

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/testpool"
)

// This file has the layouts that files are tested under, and how to look behind them.

const (
	unit = layout.MinUnit
	seam = 70_000  // where a range copy ends, and where a file has spilt
	wide = 200_000 // a size that has both columns twice
)

// form is a kind of layout, on two partitions.
type form struct {
	name            string
	copies, columns int
	finish          func(c *client, at string, second pool.ID) // for those that no directory hands on
}

var (
	plainForm  = form{name: "plain", copies: 1, columns: 1}
	copiesForm = form{name: "two copies", copies: 2, columns: 1}
	stripeForm = form{name: "stripe", copies: 1, columns: 2}
	spiltForm  = form{"spilt", 1, 1, func(c *client, at string, second pool.ID) { c.split(at, 0, seam, second) }}
	forms      = []form{
		copiesForm, stripeForm, {name: "striped copies", copies: 2, columns: 2}, spiltForm,
		{"range copy", 1, 1, func(c *client, at string, second pool.ID) {
			c.lay(at, mover.LayoutRequest{Add: []string{fmt.Sprint("p", second)}, Range: &layout.Range{From: 4000, To: seam}})
		}},
	}
)

func (f form) request(first, second pool.ID) mover.LayoutRequest {
	on := []string{fmt.Sprint("p", first), fmt.Sprint("p", second)}[:max(f.copies, f.columns)]
	return mover.LayoutRequest{Copies: &f.copies, Stripe: &mover.Stripe{Size: unit, Width: f.columns}, On: &on}
}

func (f form) apply(c *client, at string, first, second pool.ID) {
	c.t.Helper()
	if c.lay(at, f.request(first, second)); f.finish != nil {
		f.finish(c, at, second)
	}
}

func (c *client) tryLay(at string, req mover.LayoutRequest) error {
	req.Path = poolPath(at)
	job, err := c.mover().PlanLayout(c.ctx, req)
	if err == nil {
		_, err = c.mover().Convert(c.ctx, job, nil)
	}
	return err
}

func (c *client) lay(at string, req mover.LayoutRequest) {
	c.t.Helper()
	c.must(c.tryLay(at, req))
}

// split has a piece's bytes from an offset on go to another partition, as a spill does.
func (c *client) split(at string, piece int, from uint64, to pool.ID) {
	c.t.Helper()
	_, err := c.Content.Reshape(c.ctx, c.stat(at).Ref, func(r *catalog.Record) (layout.Layout, error) {
		next, tail := slices.Clone(r.Layout), layout.Range{From: from, To: layout.End}
		next[piece].Ranges = next[piece].Span().Outside(tail)
		return append(next, layout.Piece{Ranges: layout.Ranges{tail}}.Anew(to)), nil
	}, nil)
	c.must(err)
}

const laid = "d@1/file"

// withForm returns a pool in which the file laid has noise(wide) on p2 and p3. Its record is on p1, like its directory.
func withForm(t *testing.T, partitions int, f form) *client {
	c := newClient(t, snugServers(t, partitions))
	c.open()
	c.mkdir("d@1")
	c.lay("d@1", f.request(2, 3))
	if c.put(laid, wide); f.finish != nil {
		f.finish(c, laid, 3)
	}
	c.settle()
	return c
}

func inEveryForm(t *testing.T, test func(*testing.T, form)) {
	for _, f := range forms {
		t.Run(f.name, func(t *testing.T) { test(t, f) })
	}
}

func (c *client) diskOf(p layout.Piece) *crashfs.FS { return c.Servers[p.Partition-1].Disk }

func (c *client) pieceOn(at string, id pool.ID) layout.Piece {
	c.t.Helper()
	l := c.stat(at).Layout.Only(func(p layout.Piece) bool { return p.Partition == id })
	if len(l) == 0 {
		c.t.Fatalf("%s has nothing on p%d: %+v", at, id, c.stat(at).Layout)
	}
	return l[0]
}

// tamper changes a backend file of laid behind the pool's back. A nil result removes it.
func (c *client) tamper(p layout.Piece, change func([]byte) []byte) {
	c.t.Helper()
	c.tamperWith(laid, p, change)
}

func (c *client) tamperWith(at string, p layout.Piece, change func([]byte) []byte) {
	c.t.Helper()
	disk, file := c.diskOf(p), p.File(c.stat(at).Ref)
	data, err := util.ReadFile(disk, file)
	c.must(err)
	if data = change(data); data == nil {
		c.must(disk.Remove(file))
		return
	}
	c.must(util.WriteFile(disk, file, data, 0o600))
}

func vanish([]byte) []byte                { return nil }
func cutTo(n int) func([]byte) []byte     { return func(b []byte) []byte { return b[:n] } }
func flipByte(at int) func([]byte) []byte { return func(b []byte) []byte { b[at]++; return b } }

// overlaid returns old with noise(n) at off.
func overlaid(old []byte, off, n int) []byte {
	data := append(slices.Clone(old), make([]byte, max(off+n-len(old), 0))...)
	copy(data[off:], noise(n))
	return data
}

func (c *client) wantContent(at string, want []byte) {
	c.t.Helper()
	if got := c.read(c.stat(at)); got != string(want) {
		c.t.Fatalf("%s has the wrong bytes, %d of them where %d were written: %+v", at, len(got), len(want), c.stat(at).Layout)
	}
}

// wantDurable requires that every live piece would have its share of the bytes after a power cut.
func (c *client) wantDurable(at string, want []byte) {
	c.t.Helper()
	r := c.stat(at)
	for _, p := range r.Layout.Only(layout.Piece.Live) {
		got, _ := util.ReadFile(c.diskOf(p).PowerLoss(crashfs.LoseAll, 0), p.File(r.Ref)) // a missing one has zeros
		got = append(got, make([]byte, len(want))...)
		for run := range p.Runs(layout.Range{To: uint64(len(want))}) {
			if !bytes.Equal(got[run.From:run.To], want[run.From:run.To]) {
				c.t.Fatalf("%s: the piece %+v has the wrong bytes in %v", at, p, run)
			}
		}
	}
}

// wantSound has a file repaired. It must then have its copies, each with what clients read.
func (c *client) wantSound(at string, copies int) {
	c.t.Helper()
	testpool.Eventually(c.t, at+" is repaired", func() bool {
		c.settle()
		c.mover().Repair(c.ctx)
		return !c.stat(at).Wanting()
	})
	r := c.stat(at)
	if got := r.Layout.Depth(layout.Piece{}, layout.Piece.IsCurrent); got != copies {
		c.t.Fatalf("%s has %d copies, want %d: %+v", at, got, copies, r.Layout)
	}
	c.wantDurable(at, []byte(c.read(r)))
}
