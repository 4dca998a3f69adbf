package compat

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"os"
	"testing"

	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/testkit/testpool"
)

const policyScript = `def place(file, partitions):
    return [p for p in partitions if p.name == "p3"][0]
`

// build makes the pool and kills its gateway. It returns the tree that clients were promised.
// A new stored feature belongs here, with its check in TestFormat1.
func build(p sample.Pool) sample.Tree {
	p.Plant()
	p.Mkdir(policyDir)
	p.Must(p.Placer.Set(p.T.Context(), placer.Rule{Dir: p.At(policyDir).Ref, Name: "third.star", Source: []byte(policyScript)}))
	p.Stop() // the next epoch's checkpoints and journal follow on this one's tables
	p.Open()
	p.AwaitUp()
	p.Write("home1/later2", 0, 5000)
	p.Settle()
	p.Sprout()
	promised := p.Tree()
	p.KillDuringRename("media2/nowhere", "work3/never")
	return promised
}

func regenerateFormat1(t *testing.T) {
	p := sample.New(t)
	promised := build(p)
	image, archive := p.Image(), pack(p)

	// With its coordinator down, the rename shows as what the journals hold.
	p.Servers[1].Refuse(true)
	p.Open()
	party, err := p.Catalogs.Get(3)
	p.Must(err)
	testpool.Eventually(t, "the intent is in doubt", func() bool { return party.Stats().InDoubt == 1 })
	p.Restore(image)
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
		p.Must(os.WriteFile(archivePath, archive, 0o644))
		p.Must(os.WriteFile(manifestPath, append(manifest, '\n'), 0o644))
	}
}

// pack returns an archive with the directories p1, p2 and p3.
func pack(p sample.Pool) []byte {
	var archive bytes.Buffer
	compressed := gzip.NewWriter(&archive)
	w := tar.NewWriter(compressed)
	for id := pool.ID(1); int(id) <= len(p.Servers); id++ {
		for _, f := range p.Files(id) {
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
