package proof

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/mover"
	"nfsquared/internal/pool"
	"nfsquared/internal/rescue"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/testpool"
)

var harms = map[string]func(*crashfs.FS, string) error{
	"missing": (*crashfs.FS).Remove,
	"garbled": func(disk *crashfs.FS, name string) error {
		content, err := util.ReadFile(disk, name)
		if err != nil {
			return err
		}
		content[9]++
		return util.WriteFile(disk, name, content, 0o600)
	},
}

// harm damages the files of the root catalog, on one server, whose names contain a text.
func (c *client) harm(on pool.ID, text string, do func(*crashfs.FS, string) error) {
	c.t.Helper()
	disk, hits := c.Servers[on-1].Disk, 0
	c.must(util.Walk(disk, pool.CatalogDir(pool.RootCatalog), func(name string, info fs.FileInfo, err error) error {
		if err != nil || info.IsDir() || !strings.Contains(name, text) {
			return err
		}
		hits++
		return do(disk, name)
	}))
	if hits == 0 {
		c.t.Fatalf("p%d has no file like %s", on, text)
	}
}

// crashWithAJournal leaves tables and a journal, and returns the tree.
func (c *client) crashWithAJournal() tree {
	c.checkpoint()
	c.create("journalled")
	c.flush()
	defer c.Crash()
	return c.tree()
}

func TestDamageOnOneMirrorIsHiddenAndRenewed(t *testing.T) {
	t.Parallel()
	renewals := map[string]func(*client) (renewed int){
		"missing": func(c *client) int {
			done, err := c.mover().Scrub(c.ctx, mover.ScrubJob{Top: catalog.Root}, nil)
			c.must(err)
			return done.Mirrors
		},
		"garbled": func(c *client) int {
			report, err := fsck.Check(c.ctx, c.Engine, fsck.Options{Repair: true}, nil)
			if c.must(err); report.Left > 0 {
				c.t.Errorf("fsck leaves %+v", report.Problems)
			}
			return report.Found
		},
	}
	for how, harm := range harms {
		tests := map[string]func(*testing.T){}
		for _, files := range [][]string{{"/head."}, {"/journal."}, {"/tables/"}, {"/dir-", "/records."}} {
			tests[fmt.Sprint(how, files)] = func(t *testing.T) {
				c := mirroredPool(t, 2)
				want := c.crashWithAJournal()
				for i, text := range files {
					c.harm(pool.ID(i+1), text, harm)
				}
				c.reopenSeeing(1, 2)
				c.wantTree(want, "with the damage")
				if renewedAtOpening := files[0] == "/head." || files[0] == "/journal."; !renewedAtOpening {
					if report, err := fsck.Check(c.ctx, c.Engine, fsck.Options{}, nil); err != nil || report.Found == 0 {
						t.Errorf("fsck finds nothing, or: %v", err)
					}
					if renewals[how](c) == 0 {
						t.Error("nothing was renewed")
					}
				}
				c.awaitCopies()
				c.Check()
				c.reopenSeeing(1)
				c.mustWriteOff(2)
				c.wantTree(want, "from the renewed mirror alone")
			}
		}
		togetherOrOne(t, tests)
	}
}

// Its label, like the config, still calls it current.
func TestMirrorFromABackupIsNotTakenForCurrent(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 2)
	c.Stop()
	backup := c.Servers[0].Disk.Clone()
	c.open()
	c.mkdir("later@2")
	want := c.tree()
	c.Stop()
	c.Servers[0].Replace(backup)
	c.Options.IndexDir = ""
	c.Open()
	c.wantTree(want, "beside the backup")
	c.awaitCatalogs()
	c.awaitHealed()
	c.reopenSeeing(1)
	c.mustWriteOff(2)
	c.wantTree(want, "from the restored server alone")
}

// lookOffline runs fsck and a rescue on the servers that answer. It returns what they say, and the rescued directory.
func (c *client) lookOffline(answering ...pool.ID) (checked, rescued, out string) {
	c.t.Helper()
	c.refuse(true)
	source := fsck.Source{Log: testpool.Log(c.t)}
	for _, id := range answering {
		c.Servers[id-1].Refuse(false)
		source.URLs = append(source.URLs, c.Servers[id-1].URL())
	}
	report, err := fsck.CheckOffline(c.ctx, source, fsck.Options{Patience: time.Second}, nil)
	c.must(err)
	out = c.t.TempDir()
	saved, err := rescue.Run(c.ctx, source, rescue.Options{Out: out, Patience: time.Second})
	c.must(err)
	return fmt.Sprint(report.Problems), fmt.Sprint(saved.Losses), out
}

func (c *client) wantRescued(out string, want tree) {
	c.t.Helper()
	for at, o := range want {
		if got, err := os.ReadFile(filepath.Join(out, at)); o.Ref != 0 && o.bytes != "" && string(got) != o.bytes {
			c.t.Errorf("%s came out wrong, or: %v", at, err)
		}
	}
}

func TestOfflineToolsPreferTheCurrentMirror(t *testing.T) {
	t.Parallel()
	const unsure = "too few partitions answer"
	cases := map[string]func(*testing.T){}
	for name, answering := range map[string][]pool.ID{"all": {1, 2, 3}, "without the stale one": {2, 3}, "only the stale one": {1}} {
		cases[name] = func(t *testing.T) {
			c := mirroredPool(t, 3)
			current := c.leaveP1Behind()
			c.awaitMirrors(2)
			c.Stop()
			checked, rescued, out := c.lookOffline(answering...)
			if alone := len(answering) == 1; strings.Contains(checked, unsure) != alone || strings.Contains(rescued, unsure) != alone {
				t.Errorf("fsck says %s\nrescue says %s", checked, rescued)
			} else if !alone {
				c.wantRescued(out, current)
			} else if _, err := os.Stat(filepath.Join(out, "d1@1/file@1")); err != nil {
				t.Error(err)
			}
		}
	}
	for _, files := range []string{"/head.", "/tables/"} {
		cases["damaged "+files] = func(t *testing.T) {
			c := mirroredPool(t, 2)
			want := c.tree()
			c.Stop()
			c.harm(1, files, harms["garbled"])
			checked, rescued, out := c.lookOffline(1, 2)
			if c.wantRescued(out, want); !strings.Contains(checked, "the mirror on p1") || rescued != "[]" {
				t.Errorf("fsck says %s\nrescue says %s", checked, rescued)
			}
		}
	}
	togetherOrOne(t, cases)
}

func TestServerThatGoesBackCanBeWrittenOff(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 3)
	backup := c.Servers[0].Disk.Clone()
	c.put("later", large)
	want := c.tree()
	c.Pool.Pool.FlushMarks(c.ctx)
	first := c.member("p1")
	c.Servers[0].Replace(backup)
	testpool.Eventually(t, "p1 is refused", func() bool { return strings.Contains(fmt.Sprint(first.Trouble()), "backup") })
	c.wantTree(want, "beside the backup")
	c.mustWriteOff(1)
}
