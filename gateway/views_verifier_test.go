package gateway

import (
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
)

func TestViewShowsOneWriteVerifier(t *testing.T) {
	r := newViewRig(t)
	r.plant("mine/f")
	first, second := foreign(t, "first/f"), foreign(t, "second/f")
	root := r.view("v", `root = merge([pool("/pool"), nfs(%q), nfs(%q)], group)`, first.URL(), second.URL())
	paths := []string{"mine/f", "first/f", "second/f"}
	commit := func(path string) nfs3.Verifier {
		var res nfs3.CommitRes
		r.ok(r.await(func() nfs3.Status { res = r.Commit(r.find(root, path)); return res.Status }))
		return res.Verifier
	}
	agreed := func() (one nfs3.Verifier) {
		for _, path := range paths {
			one = commit(path)
		}
		for _, path := range paths {
			equal(t, "the verifier of a WRITE to "+path, r.Write(r.find(root, path), 0, []byte("new"), nfs3.Unstable).Verifier, one)
		}
		return one
	}
	before := agreed()
	first.PowerCut(crashfs.LoseAll, 1)
	second.PowerCut(crashfs.LoseAll, 1)
	equal(t, "the verifier is the same after one source lost power", commit("first/f") == before, false)
	equal(t, "the verifier is the same after both did", commit("second/f") == before, false)
	equal(t, "the old verifier is back", agreed() == before, false)
}
