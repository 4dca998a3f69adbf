package integration

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

// restoreServer puts the victim back to a backup, after which nothing may be lost. With copies it must heal by itself.
// Without, it must stay out of service until it has its own disk again.
func restoreServer(r *round, stopGateways bool) (mend func()) {
	backup := r.victim.backUp(r.t)
	r.crew.awaitProgress()
	r.awaitMarks()
	own := r.putBack(backup, stopGateways)
	if r.copies > 1 {
		r.hasty = false // a second fault before it has healed may rightly need the operator
		lab.Must(r.t, os.RemoveAll(own))
		return nil
	}
	r.disturb()
	r.awaitWarning("went-back")
	return func() { lab.Must(r.t, os.RemoveAll(r.victim.swapExport(r.t, own))) }
}

// putBack returns where the victim's own directory has gone.
func (r *round) putBack(backup string, stopGateways bool) (own string) {
	r.note("restore the backup; with the gateways stopped: %v", stopGateways)
	if stopGateways {
		for _, g := range r.gateways {
			oneOf(r.random, g.Kill, g.Stop)()
		}
	}
	own = r.victim.swapExport(r.t, backup)
	if stopGateways {
		for _, g := range r.gateways {
			g.Start()
		}
	}
	return own
}

// awaitMarks waits until the partitions have noted that the victim is past its backup. That takes a gateway a moment,
// and a slow machine any time.
func (r *round) awaitMarks() {
	marks := func(s *chaosServer) []byte {
		content, _ := os.ReadFile(filepath.Join(s.Dir, "nfsq/owner/marks")) // a new member has none yet
		return content
	}
	// The first mark may have been on its way, and the others hear of the second only once it is written.
	for range 3 {
		for _, s := range r.servers {
			if s == r.operator.subject { // it may be leaving the pool
				continue
			}
			before := marks(s)
			r.await("a new mark on "+s.name, func() bool { return !bytes.Equal(marks(s), before) })
		}
	}
}

// acceptRestore gives up what the only copy has lost. Half of the writers rest from before the backup, and must find
// all that they had. The others remove what is left of their trees, and start afresh.
func acceptRestore(r *round) func() {
	shuffled := slices.Clone(r.crew.writers)
	r.random.Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
	busy, resting := shuffled[:len(shuffled)/2], shuffled[len(shuffled)/2:]

	r.crew.pause()
	r.awaitStatus("small files to reach their partitions", r.gateway, func(s chaosStatus) bool { return s.InlineBytes == 0 })
	// A clean stop finishes the truncates. One that a backup catches half done can be undone, as docs/restores.md says.
	r.gateway.Stop()
	r.gateway.Start()
	r.disturb()
	backup := r.victim.backUp(r.t)
	for _, w := range busy {
		r.gateway.Run("policy", "set", "round-robin", w.path) // so that the victim gets its share
		w.resume()
	}
	r.await("changes for the backup to lack", progressOf(busy))
	r.awaitMarks()
	r.crew.pause()
	lab.Must(r.t, os.RemoveAll(r.putBack(backup, r.random.IntN(2) == 0)))
	r.disturb()
	r.awaitWarning("went-back")

	r.note("accept the restore; %s and %s have rested", resting[0].path, resting[1].path)
	report := lab.JSON[struct {
		Problems []struct{ Path string }
	}](r.gateway, "set", r.victim.name, "--accept-restore")
	// The list errs on the safe side: it may have a file that was written just before the backup.
	r.note("%d things are listed as lost", len(report.Problems))
	for _, w := range busy {
		remains := path.Base(w.path)
		w.startAfresh(w.client, r.random.Uint64N(1e9))
		r.removeAsRoot(w.mount, remains) // a directory that has lost its record comes back as root's
	}
	r.removeAsRoot("/pool", "lost+found")
	r.removeAsRoot(chaosVolume, "lost+found")
	r.gateway.Run("fsck")
	r.crew.verify("after the restore was accepted")
	r.crew.resume()
	return nil
}

// removeAsRoot is rm -rf.
func (r *round) removeAsRoot(mount, name string) {
	export := r.gateway.Export
	export.Path = mount
	client := dialRawAs(r.t, export, 0)
	defer client.rpc.Close()
	names, err := client.list(r.ctx, client.root)
	if lab.Must(r.t, err); slices.Contains(names, name) {
		lab.Must(r.t, removeAll(r.ctx, client, nfs3.DirOp{Dir: client.root, Name: name}))
	}
}

// removeAll is rm -r.
func removeAll(ctx context.Context, client *rawClient, where nfs3.DirOp) error {
	found, err := client.lookup(ctx, where)
	if err != nil {
		return fmt.Errorf("%s: %w", where.Name, err)
	}
	var res nfs3.WccRes
	if found.Attr.Value.Type != nfs3.TypeDir {
		return client.call(ctx, nfs3.ProcRemove, &where, &res, &res.Status)
	}
	names, err := client.list(ctx, found.Handle)
	for i := 0; err == nil && i < len(names); i++ {
		err = removeAll(ctx, client, nfs3.DirOp{Dir: found.Handle, Name: names[i]})
	}
	if err == nil {
		err = client.call(ctx, nfs3.ProcRmdir, &where, &res, &res.Status)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", where.Name, err)
	}
	return nil
}
