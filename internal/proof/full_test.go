package proof

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"syscall"
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

const (
	smallDisk = 12 << 20
	crowd     = "someone else's"
)

// onSmallDisks returns a populated pool in which some partitions are small.
func onSmallDisks(t *testing.T, ids ...pool.ID) *client {
	c := newClient(t, testpool.Servers(t, 2))
	for _, id := range ids {
		c.Servers[id-1].Disk.SetCapacity(smallDisk)
	}
	c.open()
	c.populate()
	c.awaitReserves()
	return c
}

// crowdOut has someone else take all the space that is left on a server.
func (c *client) crowdOut(id pool.ID) {
	f, err := c.Servers[id-1].Disk.Create(crowd)
	c.must(err)
	if _, err = f.Write(make([]byte, smallDisk)); !errors.Is(err, syscall.ENOSPC) {
		c.t.Fatalf("the disk did not fill: %v", err)
	}
	c.must(f.(interface{ Sync() error }).Sync())
}

// fits reports whether a change succeeded. Its only other outcome is ENOSPC.
func (c *client) fits(err error) bool {
	c.t.Helper()
	if err != syscall.ENOSPC { //nolint:errorlint // only a bare Errno reaches a client as such
		c.must(err)
	}
	return err == nil
}

// wantRoomElsewhere requires that a file that is meant for a full partition goes to the other.
func (c *client) wantRoomElsewhere(full pool.ID) {
	c.t.Helper()
	c.awaitUnfit(full)
	at := fmt.Sprintf("d%d@%[1]d/elsewhere@%d", 3-full, full)
	c.put(at, bulky)
	if r := c.stat(at); r.Layout[0].Partition == full || c.read(r) != string(noise(bulky)) {
		c.t.Errorf("the new file is %+v", r)
	}
}

func TestPartitionFilledByThePool(t *testing.T) {
	c := onSmallDisks(t, 1, 2)
	want := c.tree()
	c.create("d2@2/first@2")
	size, err := c.fill("d2@2/first@2", smallDisk*2/3)
	if c.must(err); len(c.stat("d2@2/first@2").Layout) < 2 {
		t.Fatalf("a disk of %d bytes took %d, besides its reserve", smallDisk, size)
	}
	c.wantRoomElsewhere(2)
	c.create("second")
	if _, err := c.fill("second", 2*smallDisk); c.fits(err) {
		t.Fatal("the pool never fills")
	}
	c.settle() // or a write that failed half way could show after the crash
	c.restartAfresh()
	for at, o := range want {
		if o.Kind == xref.File && c.read(c.stat(at)) != o.bytes {
			t.Errorf("%s is damaged", at)
		}
	}
	c.remove("d2@2/first@2")
	c.Content.Reclaim(c.ctx, false)
	testpool.Eventually(t, "the space is back", func() bool { return c.Placer.Candidates().ID("p2") != 0 })
	c.create("third@2")
	_, err = c.fill("third@2", size/2)
	c.must(err)
}

func TestPartitionFilledBySomeoneElse(t *testing.T) {
	for _, full := range []pool.ID{1, 2} { // p1 has the root
		t.Run(fmt.Sprint("p", full), func(t *testing.T) {
			t.Parallel()
			c := onSmallDisks(t, full)
			dir := fmt.Sprintf("d%d@%[1]d", full)
			c.crowdOut(full)
			made := c.exhaust(dir, full)
			c.wantRoomElsewhere(full)

			// Every start needs a new journal.
			for range 3 {
				want := c.tree()
				c.blackout()
				c.open()
				c.wantTree(want, "after a power cut")
				c.awaitCatalogs()
			}
			for at, bytes := range made {
				if bytes != "" && c.read(c.stat(at)) != bytes {
					t.Fatalf("%s has the wrong bytes", at)
				}
				c.remove(at)
			}
			c.remove(dir + "/file@1")
			c.rmdir(dir + "/dir@2")
			c.checkpoint()
			c.restartAfresh()
		})
	}
}

func TestFullPartitionWithNoReserveCanBeRead(t *testing.T) {
	c := onSmallDisks(t, 1)
	want, disk := c.tree(), c.Servers[0].Disk
	c.Stop()
	c.must(util.RemoveAll(disk, "nfsq/reserve"))
	c.crowdOut(1)
	c.open()
	c.wantTree(want, "on a full disk")
	if _, err := c.FS.Create(c.root(), catalog.Root, "new", namespace.Spec{Kind: xref.File}); c.fits(err) {
		t.Error("a file was made with no room for a journal")
	}
	c.must(disk.Remove(crowd))
	testpool.Eventually(t, "the pool takes changes again", func() bool {
		_, err := c.FS.Create(c.root(), catalog.Root, "new", namespace.Spec{Kind: xref.File})
		return c.fits(err)
	})
}

// exhaust makes files in a directory until its catalog refuses. It returns them, with the bytes that were acknowledged.
func (c *client) exhaust(dir string, full pool.ID) map[string]string {
	in, made := c.stat(dir).Ref, map[string]string{}
	for i := 0; ; i++ {
		name := fmt.Sprintf("%s%d@%d", strings.Repeat("long ", 45), i, full)
		link, err := c.FS.Create(c.root(), in, name+" link", namespace.Spec{Kind: xref.Symlink, Target: strings.Repeat("t", namespace.MaxTarget)})
		if !c.fits(err) {
			return made
		}
		made[path.Join(dir, link.Object.Name)] = ""
		if i%8 > 0 {
			continue
		}
		file, err := c.FS.Create(c.root(), in, name, namespace.Spec{Kind: xref.File})
		if !c.fits(err) {
			return made
		}
		data := noise([]int{small, large}[i/8%2] + i)
		if _, _, err = c.FS.Write(c.root(), file.Ref, 0, data, nfs3.FileSync); !c.fits(err) {
			data = nil
		}
		made[path.Join(dir, name)] = string(data)
	}
}
