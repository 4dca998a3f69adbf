package compat

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/volume"
	"nfsquared/xref"
)

const policyScript = `def place(file, partitions):
    return [p for p in partitions if p.name == "p3"][0]
`

// build makes the pool and kills its gateway. It returns the tree that clients were promised.
// A new stored feature belongs here, with its check in TestFormat2.
func build(p sample.Pool) sample.Tree {
	p.Plant()
	p.Mkdir(policyDir)
	p.Must(p.Placer.Set(p.T.Context(), placer.Rule{Dir: p.At(policyDir).Ref, Name: "third.star", Source: []byte(policyScript)}))
	p.Stop() // the next epoch's checkpoints and journal follow on this one's tables
	p.Open()
	p.AwaitUp()
	p.Write("home1/later2", 0, 5000)
	allot(p)
	spread(p)
	compose(p)
	p.Settle()
	p.Sprout()
	p.Allocate(innerAllocation, innerSize) // which only the journal has
	promised := p.Tree()
	p.KillDuringRename("media2/nowhere", "work3/never")
	return promised
}

// allot makes allocations, of which one is a volume.
func allot(p sample.Pool) {
	p.Allocate(outerAllocation, outerSize)
	p.Write("guest3", 0, 20_000)
	p.Rename("guest3", outerAllocation+"/guest") // its record stays in another catalog
	v, err := p.Volumes.Create(p.T.Context(), volume.Spec{Name: volumeName, Size: new(uint64(volumeSize))})
	p.Must(err)
	made, err := p.FS.Create(p.Root(), v.Root, "note2", namespace.Spec{Kind: xref.File})
	p.Must(err)
	_, _, err = p.FS.Write(p.Root(), made.Ref, 0, []byte(volumeNote), nfs3.FileSync)
	p.Must(err)
}

// viewDefinition is written out, since it is the stored form that is kept. What has joined is counted, and never called.
const viewDefinition = `{"file": "kept.star", "env": {"AT": "extra"}, "joined": {"node": "nfs://node.invalid/"}, "added": 1700000000, "source":
	"twice = merge([pool('/scratch'), pool('/scratch')], group)\nroot = graft(twice, pool('/pool/allotted2'), getenv('AT') + str(len(joined())))"}`

// compose adds a view with handles of both forms.
func compose(p sample.Pool) {
	_, err := p.Volumes.EditView(p.T.Context(), viewName, func(e *volume.Entry) error { e.Spec = json.RawMessage(viewDefinition); return nil })
	p.Must(err)
}

// spread makes a file of two copies and a striped one, and mirrors the catalogs.
func spread(p sample.Pool) {
	p.Write(twoCopies, 0, 20_000)
	p.Write(striped, 0, 300_000)
	m := mover.Mover{Engine: p.Engine}
	for _, req := range []mover.LayoutRequest{
		{Path: "/pool/" + twoCopies, Copies: new(2)},
		{Path: "/pool/" + striped, Stripe: &mover.Stripe{Size: 64 << 10, Width: 3}},
		{Path: "/pool/media2", Copies: new(1), Recursive: true}, // where Sprout leaves files unsettled
		{Path: "/pool/" + policyDir, Copies: new(1)},
		{Path: "/pool", Copies: new(2)},
	} {
		job, err := m.PlanLayout(p.T.Context(), req)
		p.Must(err)
		_, err = m.Convert(p.T.Context(), job, nil)
		p.Must(err)
	}
}

func regenerateNewest(t *testing.T) {
	p := sample.New(t)
	promised := build(p)
	image, archive := p.Image(), pack(p)

	// With its coordinator out of reach, the rename shows as what the journals hold.
	p.Obstruct(func(c *faultproxy.Call) bool { return strings.HasPrefix(c.Path, pool.CatalogDir(2)) })
	p.Open()
	party, err := p.Catalogs.Get(3)
	p.Must(err)
	testpool.Eventually(t, "the intent is in doubt", func() bool { return party.Stats().InDoubt == 1 })
	p.Restore(image)
	p.Obstruct(nil)
	p.Open()
	timeless := func(at string, o *sample.Object) bool {
		if at == beingWritten {
			o.Mtime = 0
		}
		return true
	}
	p.Tree().Edited(timeless).MustEqual(t, promised.Edited(timeless))
	p.Restore(image)

	client, stop := serve(p)
	defer stop()
	manifest, err := json.MarshalIndent(describe(t, client), "", "\t")
	if p.Must(err); !t.Failed() {
		p.Must(os.WriteFile(archivePath(stored.NewestFormat), archive, 0o644))
		p.Must(os.WriteFile(manifestPath(stored.NewestFormat), append(manifest, '\n'), 0o644))
	}
}

// pack returns an archive with the directories p1, p2 and p3.
func pack(p sample.Pool) []byte {
	var archive bytes.Buffer
	compressed := gzip.NewWriter(&archive)
	w := tar.NewWriter(compressed)
	for id := pool.ID(1); int(id) <= len(p.Servers); id++ {
		for _, f := range append(p.Files(id), p.File(id, sample.MarkFile)) {
			content := f.Read()
			p.Must(w.WriteHeader(&tar.Header{Name: fmt.Sprintf("p%d/%s", id, f.Path), Mode: 0o600, Size: int64(len(content))}))
			_, err := w.Write(content)
			p.Must(err)
		}
	}
	p.Must(w.Close())
	p.Must(compressed.Close())
	return archive.Bytes()
}
