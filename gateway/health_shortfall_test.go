package gateway

import (
	"testing"

	"nfsquared/internal/admin"
	"nfsquared/internal/mover"
	"nfsquared/internal/testkit/testpool"
)

func TestHealthOfADirectoryWithMoreCopiesThanPartitions(t *testing.T) {
	spare := testpool.Servers(t, 1)[0]
	r := hastyRig(t, 2, 1)
	safe := r.dir(r.root, "safe", alice, 0o755)
	twoCopies := mover.LayoutRequest{Path: "/pool/safe", Copies: new(2)}
	r.succeeds(operate(r, admin.SetLayout, twoCopies))
	r.succeeds(operate(r, admin.Drain, mover.DrainRequest{Name: "p2"}))
	r.put(r.file(r.root, "plain", alice, 0o644), 0, noise(1, large))
	for _, name := range []string{"a", "b"} {
		r.put(r.file(r.dir(safe, name, alice, 0o755), "file", alice, 0o644), 0, noise(1, large))
	}
	const says = "2 files have fewer than the 2 copies that /pool/safe is to have"
	equal(t, "the first cure", r.awaitWarning("unconverted", says).Command, "nfsq add URL")
	operate(r, admin.Add, admin.AddArgs{URL: spare.URL()})
	equal(t, "the second cure", r.awaitWarning("unconverted", says).Command, "nfsq layout -r --copies 2 /pool/safe")
	twoCopies.Recursive = true
	r.succeeds(operate(r, admin.SetLayout, twoCopies))
	r.awaitWell()
}
