package gateway

import (
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
)

// A client that has not heard an answer sends the same xid again.
func TestViewSendsAChangeAnewAfterJukebox(t *testing.T) {
	r := newViewRig(t)
	source := foreign(t, "f")
	root := r.view("v", `root = nfs(%q)`, source.URL())
	file := r.find(root, "f")
	source.SetHook(faultproxy.Chain(faultproxy.CachedJukebox(2, nfs3.ProcWrite), faultproxy.CachedJukebox(2, nfs3.ProcRemove)))
	r.ok(r.await(func() nfs3.Status { return r.Impatient().WithXID(7).Write(file, 0, []byte("x"), nfs3.FileSync).Status }))
	r.ok(r.await(func() nfs3.Status { return r.Impatient().WithXID(8).Remove(root, "f").Status }))
	equal(t, "what is left", r.names(root), "")
}
