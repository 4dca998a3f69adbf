package compat

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/testkit/testpool"
)

// labelOfFormat1 has every key that the release of format 1 knows. It takes a label with any other for damaged.
type labelOfFormat1 struct {
	Format, Member int
	Key            string
	Forming        bool
	Config         struct {
		Pool, Secret string
		Version      uint64
		Members      []struct {
			ID                   int
			Key, Name, URL, Role string
			Labels               map[string]string
			Capacity             uint64
			Lost                 bool
		}
		Catalogs map[string]struct {
			Home, Joining int
			On            []int
		}
		Copies   int
		Quorum   bool
		Settings map[string]json.RawMessage
	}
}

// labels returns the JSON in both copies of every label.
func labels(p sample.Pool) (all [][]byte) {
	for id := pool.ID(1); id <= 3; id++ {
		for _, twin := range stored.TwinNames(pool.Dir + "/label") {
			payload, _ := stored.OpenFrame(p.File(id, twin).Read(), 0)
			all = append(all, payload)
		}
	}
	return all
}

func checkLabelsOfFormat1(p sample.Pool) {
	p.T.Helper()
	for _, payload := range labels(p) {
		var l labelOfFormat1
		decoder := json.NewDecoder(bytes.NewReader(payload))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&l); err != nil || l.Format != 1 {
			p.T.Errorf("the release of format 1 cannot read a label of format %d: %v", l.Format, err)
		}
	}
}

func checkLabelsOfNewestFormat(p sample.Pool) {
	p.T.Helper()
	for _, payload := range labels(p) {
		var l struct{ Format stored.Format }
		if err := json.Unmarshal(payload, &l); err != nil || l.Format != stored.NewestFormat {
			p.T.Errorf("a label has format %d: %v", l.Format, err)
		}
	}
}

// openFormat1 returns the pool of format 1, open and with nothing left to do.
func openFormat1(t *testing.T) (sample.Pool, []object) {
	p, want := unpack(t, stored.Format1)
	p.Open()
	p.AwaitUp()
	p.Check()
	p.Settle()
	p.Stop()
	p.Open()
	p.Check()
	return p, want
}

func TestUpgradeChangesLabelsAndNoFile(t *testing.T) {
	p, want := openFormat1(t)
	if err := p.Pool.Pool.Config().Need(stored.Format2, "a snapshot"); err == nil || !strings.Contains(err.Error(), "`nfsq upgrade`") {
		t.Errorf("a feature of format 2 says %v", err)
	}
	files := func() map[string]string {
		all := map[string]string{}
		for id := pool.ID(1); id <= 3; id++ {
			for _, f := range p.Files(id) {
				if !strings.Contains(f.Path, "/label.") {
					all[f.String()] = sample.Digest(f.Read())
				}
			}
		}
		return all
	}
	before := files()
	for _, wantWas := range []stored.Format{stored.Format1, stored.NewestFormat} {
		if was, err := p.Pool.Pool.Upgrade(t.Context()); err != nil || was != wantWas {
			t.Fatalf("the upgrade was from format %d, want %d: %v", was, wantWas, err)
		}
	}
	if after := files(); !maps.Equal(before, after) {
		t.Errorf("the files were %v, and are %v", before, after)
	}
	checkLabelsOfNewestFormat(p)
	p.Must(p.Pool.Pool.Config().Need(stored.Format2, "a snapshot"))
	p.Stop()
	client, _ := serve(p)
	if got := describe(t, client); !slices.Equal(got, want) {
		t.Errorf("after the upgrade it has %+v", slices.DeleteFunc(got, func(o object) bool { return slices.Contains(want, o) }))
	}
}

func TestUpgradeNeedsEveryPartition(t *testing.T) {
	p, _ := openFormat1(t)
	third := p.Pool.Pool.Partitions()[2]
	p.Servers[2].Refuse(true)
	testpool.Eventually(t, "p3 is down", func() bool { return !third.Up() })
	if _, err := p.Pool.Pool.Upgrade(t.Context()); err == nil || !strings.Contains(err.Error(), "p3 is down") {
		t.Errorf("the upgrade says %v", err)
	}
	p.Servers[2].Refuse(false)
	p.Check()
	p.Stop()
	checkLabelsOfFormat1(p)
}

// Whichever write the gateway dies at, the pool opens, and then has one format in all its labels.
func TestUpgradeThatIsCutShort(t *testing.T) {
	p, _ := openFormat1(t)
	p.Stop()
	image := p.Image()
	for allowed := range 6 {
		p.Restore(image)
		p.Open()
		p.Check()
		var mu sync.Mutex
		left := allowed
		p.Obstruct(func(c *faultproxy.Call) bool {
			mu.Lock()
			defer mu.Unlock()
			if !c.Is(nfs3.ProcWrite) || !strings.Contains(c.Path, "/label.") {
				return false
			}
			left--
			return left < 0
		})
		if _, err := p.Pool.Pool.Upgrade(t.Context()); err == nil {
			t.Errorf("the upgrade succeeds with %d of 6 writes", allowed)
		}
		p.Kill()
		p.Open()
		p.Check()
		format := p.Pool.Pool.Config().Format()
		if p.Stop(); format == stored.Format1 {
			checkLabelsOfFormat1(p)
		} else {
			checkLabelsOfNewestFormat(p)
		}
	}
}
