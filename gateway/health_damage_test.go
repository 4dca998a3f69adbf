package gateway

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/admin"
	"nfsquared/internal/fsck"
	"nfsquared/internal/health"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/safetext"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

// backendFile returns where the first copy of a file lies.
func (r *rig) backendFile(path safetext.Name) (partition string, disk *crashfs.FS, file string) {
	first := operate(r, admin.Where, admin.PathArgs{Path: path}).Files[0]
	return first.Partition, r.servers[first.Partition[1]-'1'].Disk, string(first.Path)
}

func (r *rig) runFsck(repair bool) { r.succeeds(operate(r, admin.Fsck, fsck.Options{Repair: repair})) }

func (r *rig) runScrub(path safetext.Name) jobs.State {
	return r.awaitJob(operate(r, admin.Scrub, mover.ScrubRequest{Path: path}).ID).State
}

// warnsForGood wants a warning at once, and from a gateway that has nothing but the partitions.
func (r *rig) warnsForGood(kind health.Kind, phrase string) {
	r.t.Helper()
	r.warns(kind, phrase)
	for _, restart := range restarts {
		restart.do(r)
		r.warns(kind, phrase)
	}
}

func TestHealthKeepsWhatFsckFound(t *testing.T) {
	r := hastyRig(t, 3, 1)
	for _, name := range []string{"p2.a", "p2.b"} {
		r.put(r.file(r.root, name, alice, 0o644), 0, noise(1, large))
		_, disk, file := r.backendFile(safetext.Name("/pool/" + name))
		testpool.Must(t, disk.Remove(file))
	}
	r.runFsck(false)
	r.warnsForGood("damage", "fsck found damage, and 2 problems are left; the first: /pool/p2.")

	r.servers[1].Refuse(true)
	r.awaitWarning("partition-down", "p2 is down")
	r.runFsck(false)
	r.warns("damage", "2 problems are left") // a check that could not look clears nothing
	r.servers[1].Refuse(false)

	r.ok(r.Remove(r.root, "p2.a").Status)
	r.awaitWarning("damage", "1 problem is left; the first: /pool/p2.b")
	r.runFsck(true)
	r.wantWarning("damage", false)
	r.crash()
	r.start()
	r.awaitWell()
}

func TestHealthKeepsWhatThePoolCannotStoreYet(t *testing.T) {
	r := hastyRig(t, 2, 1)
	r.put(r.file(r.root, "p2.a", alice, 0o644), 0, noise(1, large))
	_, disk, file := r.backendFile("/pool/p2.a")
	testpool.Must(t, disk.Remove(file))
	for _, s := range r.servers {
		s.SetHook(below("nfsq/label", faultproxy.Action{Status: nfs3.ErrIO}, nfs3.ProcWrite))
	}
	r.runFsck(false)
	r.warns("damage", "/pool/p2.a")
	for _, s := range r.servers {
		s.SetHook(nil)
	}
	testpool.Eventually(t, "it is stored", func() bool { return r.gateway.engine.Pool.Config().Settings["findings"] != nil })
	r.warnsForGood("damage", "/pool/p2.a")
	r.runFsck(true)
}

// spoil changes a byte in one copy of a file, and returns that copy's partition.
func (r *rig) spoil(path safetext.Name) string {
	partition, disk, file := r.backendFile(path)
	f, err := disk.OpenFile(file, os.O_WRONLY, 0)
	testpool.Must(r.t, err)
	_, err = f.Write([]byte("rot"))
	testpool.Must(r.t, err)
	testpool.Must(r.t, f.Close())
	return partition
}

func TestHealthKeepsWhatAScrubFound(t *testing.T) {
	r := hastyRig(t, 3, 2)
	r.dir(r.root, "elsewhere", alice, 0o755)
	wrong, files := map[string]string{}, map[string]nfs3.Handle{}
	for _, name := range []string{"dropped", "rewritten", "mended", "touched"} {
		files[name] = r.file(r.root, name, alice, 0o644)
		r.put(files[name], 0, noise(1, large))
		wrong[name] = r.spoil(safetext.Name("/pool/" + name))
	}
	equal(t, "the scrub", r.runScrub("/pool"), jobs.Failed)
	r.warnsForGood("damage", "could not repair in 4 files")
	r.runFsck(false) // it compares no bytes
	equal(t, "a scrub of another tree", r.runScrub("/pool/elsewhere"), jobs.Done)
	r.warns("damage", "in 4 files")

	r.ok(r.Setattr(files["touched"], mode(0o600)).Status)
	r.succeeds(operate(r, admin.SetLayout, mover.LayoutRequest{Path: "/pool/dropped", Drop: []string{wrong["dropped"]}}))
	r.put(files["rewritten"], 0, noise(2, large))
	r.awaitWarning("damage", "in 2 files")
	_, disk, file := r.backendFile("/pool/mended")
	testpool.Must(t, util.WriteFile(disk, file, noise(1, large), 0o600))
	equal(t, "a scrub of a file that was mended by hand", r.runScrub("/pool/mended"), jobs.Done)
	r.warns("damage", "in 1 file; the first: /pool/touched")
	r.ok(r.Remove(r.root, "touched").Status)
	r.awaitWell()
}

func TestHealthKeepsLittleOfMuchDamage(t *testing.T) {
	r := hastyRig(t, 3, 2)
	long := strings.Repeat("\x1b`é", 60)
	for i := range manyFiles {
		name := fmt.Sprint(i, long)
		r.put(r.file(r.root, name, alice, 0o644), 0, noise(1, large))
		r.spoil(safetext.Name("/pool/" + name))
	}
	for range 2 {
		r.runScrub("/pool")
		equal(t, "the cure", r.warns("damage", fmt.Sprint("in ", manyFiles, " files")).Command, "nfsq scrub")
	}
	r.wantWarning("\x1b", false)
	if stored := len(r.gateway.engine.Pool.Config().Settings["findings"]); stored > 12<<10 {
		t.Errorf("every label holds %d bytes of findings", stored)
	}
	for i := range manyFiles {
		r.ok(r.Remove(r.root, fmt.Sprint(i, long)).Status)
	}
	r.runScrub("/pool")
	r.awaitWell()
}

func TestHealthKeepsWhatAWriteOffLost(t *testing.T) {
	r := hastyRig(t, 3, 1)
	r.put(r.file(r.root, "p2.bytes", alice, 0o644), 0, noise(1, large))
	r.put(r.file(r.dir(r.root, "p2.dir", alice, 0o755), "p3.nameless", alice, 0o644), 0, noise(2, large))
	r.settle()
	equal(t, "the write-off", r.writeOff(2).State, jobs.Failed)
	r.warnsForGood("lost-files", "p2 was written off with bytes of 1 file")
	r.warns("damage", "a write-off lost metadata")
	r.runFsck(false)
	r.warns("damage", "a write-off lost metadata")
	r.ok(r.Remove(r.root, "p2.bytes").Status)
	r.wantWarning("p2 was written off with", false)
	r.runFsck(false)
	r.awaitWell()
}

func TestHealthOfADamagedCatalog(t *testing.T) {
	r := hastyRig(t, 2, 1)
	dir := r.dir(r.root, "p2.dir", alice, 0o755)
	r.stop()
	disk := r.servers[1].Disk
	heads, err := util.Glob(disk, "nfsq/catalogs/2/head*")
	testpool.Must(t, err)
	for _, head := range heads {
		testpool.Must(t, util.WriteFile(disk, head, noise(1, 4096), 0o600))
	}
	r.startPartly()
	equal(t, "the cure", r.awaitWarning("catalog-trouble", "the catalog on p2").Command, "nfsq fsck --repair")
	r.want("GETATTR", r.Getattr(dir).Status, nfs3.ErrIO)
	r.runFsck(true)
	r.awaitWell()
}
