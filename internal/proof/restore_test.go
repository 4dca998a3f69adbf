package proof

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/rescue"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

func TestRestoredServerHealsFromCopies(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for i, way := range slices.Sorted(maps.Keys(restoreWays)) {
		for partitions := 2; partitions <= 3; partitions++ {
			id := pool.ID(1 + i/2%2)
			if !*soak && partitions != 2+i%2 {
				continue
			}
			tests[fmt.Sprintf("%s, p%d of %d", way, id, partitions)] = func(t *testing.T) {
				c := mirroredPool(t, partitions)
				c.put("doomed@2", large)
				backup := c.backUp(id)
				c.overwriteAll()
				c.remove("doomed@2")
				c.put("d2@2/later@2", large)
				c.rename("d1@1/dir@2", "d2@2/moved")
				c.settle()
				c.Content.Reclaim(c.ctx, true)
				want := c.tree()

				c.renewPatience()
				restoreWays[way](c, c.Servers[id-1], backup)
				c.awaitWentBack(id)
				c.wantTree(want, "while it is out of service")
				c.awaitHealed()
				c.wantTree(want, "once it has healed")
				c.Check()

				// What is there now is good: the pool does without any other partition.
				c.renewPatience()
				other := id%2 + 1
				c.Servers[other-1].Refuse(true)
				c.mustWriteOff(other)
				c.wantTree(want, "from the healed partition")
			}
		}
	}
	togetherOrOne(t, tests)
}

// A server that restarts under a running gateway is looked at before the first call reaches it.
func TestRestoredServerIsNeverRead(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	c.Stop()
	c.Options.Pool.Beat = time.Minute // so that no heartbeat finds out
	c.open()
	backup := c.backUp(2)
	c.write("d1@1/file@2", 0, large-1)
	ref := c.stat("d1@1/file@2").Ref
	restoreWays["gateway running"](c, c.Servers[1], backup)
	if data, err := c.FS.Read(c.root(), ref, 0, large); !errors.Is(err, pool.ErrDown) {
		t.Errorf("a read gives %d bytes and %v", len(data.Bytes), err)
	}
	c.Damaged = true
}

// backendFiles returns the names of all backend files, with their partitions.
func (c *client) backendFiles() map[string]bool {
	files := map[string]bool{}
	for i, s := range c.Servers {
		names, err := util.Glob(s.Disk, layout.DataDir+"/*/*/*")
		c.must(err)
		for _, name := range names {
			files[fmt.Sprint(i+1, ":", name)] = true
		}
	}
	return files
}

func TestRestoredOnlyCopyWaitsForTheOperator(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for i, way := range slices.Sorted(maps.Keys(restoreWays)) {
		for id := pool.ID(1); id <= 2; id++ {
			if !*soak && int(id) != 1+i%2 && way != "gateway stopped" {
				continue
			}
			tests[fmt.Sprintf("%s, p%d", way, id)] = func(t *testing.T) { testAcceptedRestore(populated(t, 2), id, restoreWays[way]) }
		}
	}
	togetherOrOne(t, tests)
}

func testAcceptedRestore(c *client, id pool.ID, restore func(*client, *testpool.Server, *crashfs.FS)) {
	t := c.t
	// In these names, B stands for the partition that goes back and S for the sound one.
	at := strings.NewReplacer("B", fmt.Sprint(id), "S", fmt.Sprint(id%2+1)).Replace
	c.put(at("dS@S/untouched@B"), large)
	c.put(at("dB@B/rewritten@S"), large)
	c.put(at("dB@B/dir@S/precious@S"), large)
	backup := c.backUp(id)

	c.write(at("dS@S/file@B"), 0, large-1)
	c.put(at("dB@B/secret@S"), large+1)
	c.mkdir(at("dS@S/lost@B"))
	c.rename(at("dB@B/dir@S"), at("dS@S/moved"))
	c.rename(at("dB@B/file@S"), at("dS@S/renamed"))
	c.truncate(at("dB@B/rewritten@S"), 0)
	c.write(at("dB@B/rewritten@S"), 0, large+2)
	c.settle()
	c.flush()
	before, usedFiles := c.tree(), c.backendFiles()
	sound, lagging := c.stat(at("dS@S/file@S")).Ref, c.stat(at("dS@S/file@B")).Ref

	restore(c, c.Servers[id-1], backup)
	part := c.awaitWentBack(id)
	if c.must(fsck.Heal(c.ctx, c.Engine)); part.Up() || !strings.Contains(part.Trouble().Error(), "--accept-restore") {
		t.Fatalf("without the operator's word it is up: %v, %v", part.Up(), part.Trouble())
	}
	if _, err := c.FS.Read(c.briefly(), lagging, 0, large); !isWait(err) {
		t.Errorf("a read of old bytes gives %v", err)
	}
	_, err := c.FS.Read(c.root(), sound, 0, large)
	c.must(err)

	c.renewPatience()
	report := c.acceptRestore(id)
	wantListed(t, report, at("dS@S/file@B"), true)
	wantListed(t, report, at("dS@S/lost@B"), true)
	wantListed(t, report, at("dS@S/untouched@B"), false)
	list, err := c.Resolve(c.ctx, string(report.List))
	if c.must(err); !strings.Contains(c.read(list), at("/pool/dS@S/file@B: it was written after")) {
		t.Errorf("%s has %q", report.List, c.read(list))
	}
	c.Check()
	after := c.tree()
	for _, kept := range []string{"dB@B/secret@S", "dB@B/rewritten@S"} { // their bytes never were on the restored partition
		if !slices.ContainsFunc(slices.Collect(maps.Values(after)), func(o object) bool { return o.bytes == before[at(kept)].bytes }) {
			t.Errorf("the bytes of %s are nowhere", at(kept))
		}
	}

	// Names that came back with the backup are no longer tied to what has moved since.
	if _, again := after[at("dB@B/dir@S")]; again {
		t.Error("a directory has two names")
	}
	c.remove(at("dB@B/file@S"))
	c.wantContent(at("dS@S/renamed"), []byte(before[at("dS@S/renamed")].bytes))
	c.wantContent(at("dS@S/moved/precious@S"), noise(large))

	c.Stop() // what must not be used again is not forgotten with the gateway
	c.open()
	fresh := []string{at("dB@B/rewritten@S"), at("dB@B/new@S"), at("dB@B/newer@S")}
	c.truncate(fresh[0], 0)
	for _, name := range fresh[1:] {
		c.create(name)
		for old, o := range before {
			if o.Ref == c.stat(name).Ref {
				t.Errorf("%s has the number of %s", name, old)
			}
		}
	}
	for _, name := range fresh {
		c.write(name, large, 1)
		c.wantContent(name, append(make([]byte, large), noise(1)...))
		if r := c.stat(name); usedFiles[fmt.Sprint(r.Layout[0].Partition, ":", r.Layout[0].File(r.Ref))] {
			t.Errorf("%s uses the backend file %s again", name, r.Layout[0].File(r.Ref))
		}
	}
}

func TestClientsWaitForARestoredCatalogUntilItIsChecked(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	backup, dir := c.backUp(2), c.stat("d2@2").Ref
	c.rename("d2@2/dir@1", "moved")
	restoreWays["gateway stopped"](c, c.Servers[1], backup)
	part := c.awaitWentBack(2)
	c.must(fsck.Accept(c.ctx, c.Pool.Pool, part))
	c.must(part.Readmit(c.ctx))
	c.Crash() // in the middle of the check
	c.open()

	rmdir := func() error {
		req := c.root()
		req.ForClient = true
		_, err := c.FS.Remove(req, dir, "dir@1", true)
		return err
	}
	if err := rmdir(); !errors.Is(err, pool.ErrDown) {
		t.Errorf("before the check, removing the old name gives %v", err)
	}
	c.must(fsck.Accept(c.ctx, c.Pool.Pool, c.member("p2")))
	_, err := fsck.CheckRestores(c.ctx, c.Engine, nil)
	c.must(err)
	if err := rmdir(); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after the check, removing the old name gives %v", err)
	}
	c.stat("moved")
	wantOneLine(t, fsck.Accept(c.ctx, c.Pool.Pool, c.member("p2")), "nothing to accept")
}

// The record in the backup takes the file's new piece for half made, and would remove it.
func TestRestoreFromTheMiddleOfAMoveKeepsTheMovedBytes(t *testing.T) {
	t.Parallel()
	c := populated(t, 3)
	const at = "d2@2/file@1"
	want := c.read(c.stat(at))
	var backup *crashfs.FS
	c.Servers[2].SetHook(func(call *faultproxy.Call) faultproxy.Action {
		if call.Is(nfs3.ProcWrite) && strings.HasPrefix(call.Path, layout.DataDir) && backup == nil {
			backup = c.Servers[1].Disk.Clone()
		}
		return faultproxy.Action{}
	})
	c.must(c.tryMove(c.ctx, at, "p3", nil))
	c.Servers[2].SetHook(nil)
	c.Content.Reclaim(c.ctx, true)
	restoreWays["gateway stopped"](c, c.Servers[1], backup)
	c.acceptRestore(2)
	c.Content.Reclaim(c.ctx, true)
	c.wantContent(at, []byte(want))
}

func TestFilesThatMovedSinceTheBackupStayWhole(t *testing.T) {
	t.Parallel()
	c := populated(t, 4)
	backup, want := c.backUp(1), c.tree()
	c.must(c.tryMove(c.ctx, "d1@1/file@2", "p3", nil))
	c.setRole("p1", pool.Closed)
	c.must(c.tryDrain(c.ctx, "p4", nil))
	c.Content.Reclaim(c.ctx, true)
	restoreWays["gateway stopped"](c, c.Servers[0], backup)
	c.acceptRestore(1)
	for _, at := range []string{"d1@1/file@2", "d1@1/file@4"} {
		c.wantContent(at, []byte(want[at].bytes))
	}
}

func TestRestoreBringsBackNothingThatWasCutOff(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	c.settle()
	files, want := []string{"d1@1/file@2", "d2@2/file@2", "d2@2/file@1"}, c.tree()
	for _, at := range files {
		c.truncate(at, small)
	}
	c.Pool.Pool.FlushMarks(c.ctx)
	backup := c.Servers[1].Disk.Clone() // before the backend files are cut
	c.settle()
	c.create("d2@2/later")
	restoreWays["gateway stopped"](c, c.Servers[1], backup)
	c.acceptRestore(2)
	c.settle()
	for _, at := range files {
		c.wantContent(at, []byte(want[at].bytes[:small]))
	}
}

func TestFileOfOneCopyKeepsARestoredServerOutOfService(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 3)
	c.lay("d1@1/file@2", mover.LayoutRequest{Copies: new(1)})
	c.must(c.tryMove(c.ctx, "d1@1/file@2", "p2", nil))
	backup := c.backUp(2)
	c.overwriteAll()
	want := c.tree()
	restoreWays["gateway stopped"](c, c.Servers[1], backup)
	part := c.awaitWentBack(2)
	testpool.Eventually(t, "the file is counted", func() bool {
		_ = fsck.Heal(c.ctx, c.Engine) // it fails until the catalogs have opened
		relapse, _ := part.Relapse()
		return relapse.SoleFiles == 1
	})
	_, err := c.mover().PlanDrain(c.ctx, mover.DrainRequest{Name: "p2"})
	wantOneLine(t, err, "--accept-restore")

	report := c.acceptRestore(2)
	if wantListed(t, report, "d1@1/file@2", true); report.Found != 1 {
		t.Errorf("more was lost: %v", report.Problems)
	}
	c.awaitCopies()
	for at, o := range c.tree() {
		if old, known := want[at]; known && o.Kind == xref.File && (o.bytes == old.bytes) == (at == "d1@1/file@2") {
			t.Errorf("%s has the wrong bytes", at)
		}
	}
}

func TestTwoRestoredServersReturnTogether(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 3)
	older := c.backUp(1)
	c.overwriteAll()
	c.put("between", large)
	newer, want := c.backUp(2), c.tree()
	for at, o := range want { // so that p3 knows better than either
		if o.Kind == xref.Directory {
			c.setattr(at, namespace.Attrs{Set: namespace.Mode, Mode: o.Mode})
		}
	}
	c.Stop()
	c.Servers[0].Replace(older)
	c.Servers[1].Replace(newer)
	c.Open()
	c.awaitWentBack(2)
	wantOneLine(t, fsck.Accept(c.ctx, c.Pool.Pool, c.awaitWentBack(1)), "nfsq set p2 --accept-restore")
	c.acceptRestore(2)
	c.awaitCopies()
	got := c.tree()
	for at, o := range want {
		if got[at].bytes != o.bytes {
			t.Errorf("%s lacks the bytes that the newer backup has", at)
		}
	}
}

// The gateway has to trust a server that it sees alone. It finds out when another answers, even after a restart.
func TestRestoreIsNoticedByAServerThatStartsLate(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	backup := c.backUp(1)
	c.put("lost@1", large)
	c.Stop()
	c.Servers[0].Replace(backup)
	for range 2 {
		c.Servers[1].Refuse(true)
		c.Open()
		c.put(fmt.Sprint(time.Now().UnixNano(), "@1"), large)
		c.Stop()
	}
	c.Open()
	c.Servers[1].Refuse(false)
	c.awaitWentBack(1)

	// From now on the server itself says so.
	c.awaitBeats(1)
	c.Crash()
	c.Servers[1].Refuse(true)
	c.Open()
	if !c.member("p1").WentBack() {
		t.Fatal("a gateway that sees only p1 trusts it again")
	}
	c.Servers[1].Refuse(false)
	testpool.Eventually(t, "p2 is up", c.member("p2").Up)
	c.acceptRestore(1)
}

func TestServerReturnsWithItsOwnDisk(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	backup := c.backUp(2)
	for range 2 { // so that its own disk has a later owner file than the gateway makes on the backup
		c.Stop()
		c.open()
	}
	c.overwriteAll()
	c.put("d2@2/later@2", large)
	want := c.tree()
	c.Pool.Pool.FlushMarks(c.ctx)
	own := c.Servers[1].Disk
	c.Servers[1].Replace(backup)
	c.awaitWentBack(2)
	c.awaitBeats(2)
	c.Servers[1].Replace(own)
	c.awaitBeats(2)
	c.AwaitUp()
	c.must(context.Cause(c.Pool.Pool.Failed()))
	c.put("d2@2/last@2", large)
	c.remove("d2@2/last@2")
	c.wantTree(want, "with its own disk")
}

func TestAllServersRestoredTogetherOpen(t *testing.T) {
	t.Parallel()
	for _, running := range []bool{false, true} {
		c := mirroredPool(t, 3)
		want := c.tree()
		c.Stop()
		var backups []*crashfs.FS
		for _, s := range c.Servers {
			backups = append(backups, s.Disk.Clone())
		}
		c.open()
		c.overwriteAll()
		c.put("lost", large)
		lost := c.stat("lost").Ref
		c.Pool.Pool.FlushMarks(c.ctx)
		c.Options.Pool.Logbook = c.Pool.Pool.Logbook()
		if c.refuse(true); !running {
			c.Crash()
		}
		for i, s := range c.Servers {
			s.Replace(backups[i])
		}
		if running {
			for _, part := range c.Pool.Pool.Partitions() {
				wantOneLine(t, c.awaitWentBack(part.ID).Trouble(), "restart")
			}
			c.Stop()
		}
		c.open()
		c.wantTree(want, "from all backups")
		if c.create("new"); c.stat("new").Ref.Seq() <= lost.Seq() {
			t.Errorf("a new file has the number %v, and one that was lost had %v", c.stat("new").Ref, lost)
		}
	}
}

func TestIdlePoolWritesNoMarks(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	c.checkpoint()
	marks := func() string {
		content, err := util.ReadFile(c.Servers[0].Disk, sample.MarkFile)
		c.must(err)
		return string(content)
	}
	testpool.Eventually(t, "the marks stand still for some beats", func() bool {
		before := marks()
		time.Sleep(3 * cmp.Or(c.Options.Pool.Beat, time.Second))
		return marks() == before
	})
	before := marks()
	c.write("d2@2/file@2", 0, large) // which does not touch p1
	testpool.Eventually(t, "p1 notes the change to p2", func() bool { return marks() != before })
}

func TestOfflineToolsKnowOfARestore(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 2)
	backup := c.backUp(1)
	c.overwriteAll()
	c.put("later", large)
	c.settle()
	want := c.tree()
	c.Stop()
	c.Servers[0].Replace(backup)
	source := fsck.Source{URLs: testpool.URLs(c.Servers), Log: c.Options.Pool.Log}
	report, err := fsck.CheckOffline(c.ctx, source, fsck.Options{}, nil)
	if c.must(err); !strings.Contains(fmt.Sprint(report.Problems), "p1 has gone back") {
		t.Errorf("fsck says %v", report.Problems)
	}
	saved, err := rescue.Run(c.ctx, source, rescue.Options{Out: filepath.Join(t.TempDir(), "out")})
	if !strings.Contains(fmt.Sprint(saved.Losses), "p1 has gone back") {
		t.Errorf("a rescue says %v, %v", saved.Losses, err)
	}
	c.Options.Pool.ReadOnly = true // as a rescue opens it
	c.open()
	c.wantTree(want, "as a rescue reads it")
	c.Crash()
}

func TestRestoreInATeam(t *testing.T) {
	t.Parallel()
	for id := pool.ID(1); id <= 2; id++ {
		tm := newTeam(t, testpool.Servers(t, 3))
		dir := fmt.Sprint("d@", id)
		tm.leader().mkdir(dir)
		tm.put(dir+"/old@3", large)
		flush := func() {
			for range 2 {
				for _, g := range tm.Running() {
					g.Pool.Pool.FlushMarks(context.Background())
				}
			}
		}
		tm.ownerOf(dir).settle()
		flush()
		backup := tm.Servers[id-1].Disk.Clone()
		tm.put(dir+"/lost@3", large+1)
		lost := tm.leader().stat(dir + "/lost@3").Ref
		flush()
		tm.Servers[id-1].Replace(backup)
		for i := range tm.gateways {
			tm.at(i).awaitWentBack(id)
		}
		tm.leader().acceptRestore(id)
		for i := range tm.gateways {
			tm.at(i).AwaitUp()
		}
		tm.awaitAll()
		tm.wantContent(dir+"/old@3", noise(large))
		tm.put(dir+"/new@3", large)
		if made := tm.leader().stat(dir + "/new@3").Ref; made.Seq() <= lost.Seq() {
			t.Errorf("a new file has the number %v, and one that was lost had %v", made, lost)
		}
		if _, err := tm.leader().Resolve(t.Context(), catalog.RootName+"/"+dir+"/lost@3"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the catalog was not read anew: %v", err)
		}
	}
}
