package gateway

import (
	"encoding/json"
	"strings"
	"testing"

	"nfsquared/internal/admin"
	"nfsquared/internal/catalog"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/view/serve"
	"nfsquared/internal/volume"
)

// An earlier release may have stored what this one would refuse.
func TestStoredScriptsThatBreakALimitLetTheGatewayStart(t *testing.T) {
	const runaway = "t = ()\nfor _ in range(60):\n  t = (t, t)\n"
	r := newViewRig(t)
	r.view("v", `root = pool("/pool")`)
	testpool.Must(t, r.gateway.engine.Pool.Update(t.Context(), func(c *pool.Config) error {
		source := runaway + "def place(file, partitions): return None"
		return c.SetSetting("policies", []placer.Rule{{Dir: catalog.Root, Name: "old.star", Source: []byte(source)}})
	}))
	_, err := r.gateway.engine.Volumes.EditView(t.Context(), "v", func(e *volume.Entry) (err error) {
		e.Spec, err = json.Marshal(serve.Definition{File: "old.star", Source: runaway + `root = pool("/pool")`})
		return err
	})
	testpool.Must(t, err)
	r.stop()
	r.start()

	r.made(r.Create(r.root, "f", nfs3.Guarded, mode(0o644)))
	if _, cause := r.gateway.engine.Placer.Policies()[0].Failures(); cause == nil || !strings.Contains(cause.Error(), "old.star:1:1: cut off") {
		t.Errorf("the policy failed with %v", cause)
	}
	if mounted := r.Mount("/v"); mounted.Status.Err() == nil && r.Lookup(mounted.Handle, "f").Status.Err() == nil {
		t.Error("the view is served")
	}
	_, err = admin.SetPolicy.Call(t.Context(), admin.Local(r.config.Data), admin.PolicyArgs{Path: "/pool"})
	testpool.Must(t, err)
	equal(t, "the view once it is replaced", r.names(r.view("v", `root = pool("/pool")`)), "f")
}
