package proof

import (
	"fmt"
	"strings"
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/testpool"
)

func TestAddedPartitionTakesFilesAndIsRemembered(t *testing.T) {
	t.Parallel()
	server := testpool.Serve(t, crashfs.New()) // first, so that it outlasts the pool
	c := populated(t, 2)
	_, err := c.Pool.Pool.Add(c.ctx, server.URL(), pool.Traits{Labels: map[string]string{"zone": "east"}, Capacity: new(uint64(64 * mebibyte))})
	c.must(err)
	c.mkdir("new@3")
	c.put("new@3/file@3", large)
	c.wantBytesOn("new@3/file@3", "p3")
	if home := c.Pool.Pool.Config().HostOf(c.stat("new@3").Ref.Home()); home != 3 {
		t.Errorf("the directory's home is partition %d", home)
	}
	c.restartAfresh() // which names only the first two
	if part := c.member("p3"); part.Member().Labels["zone"] != "east" || part.Space().Capacity != 64*mebibyte {
		t.Errorf("it is %+v, with %+v", part.Member(), part.Space())
	}
}

func TestRefusedPartitionIsLeftAlone(t *testing.T) {
	t.Parallel()
	c, other, blank := populated(t, 2), populated(t, 1), testpool.Serve(t, crashfs.New())
	many := map[string]string{}
	for i := range 65 {
		many[fmt.Sprint(i)] = "x"
	}
	version := c.Pool.Pool.Config().Version
	for _, bad := range []struct {
		traits pool.Traits
		want   string
	}{
		{pool.Traits{Name: "p2"}, "already"},
		{pool.Traits{Name: "a:b"}, "cannot name"},
		{pool.Traits{Name: "-x"}, "cannot name"},
		{pool.Traits{Name: "a\n"}, "cannot name"},
		{pool.Traits{Name: strings.Repeat("n", 64)}, "cannot name"},
		{pool.Traits{Labels: map[string]string{"": "x"}}, "no label"},
		{pool.Traits{Labels: map[string]string{"a": "\x1b[2J"}}, "no label"},
		{pool.Traits{Labels: map[string]string{"a": "caf\xe9"}}, "no label"},
		{pool.Traits{Labels: many}, "at most 64"},
	} {
		_, err := c.Pool.Pool.Add(c.ctx, blank.URL(), bad.traits)
		wantOneLine(t, err, bad.want)
		_, err = c.Pool.Pool.Join(c.ctx, blank.URL(), bad.traits)
		wantOneLine(t, err, bad.want)
		wantOneLine(t, c.Pool.Pool.Set(c.ctx, 1, bad.traits, nil), bad.want)
	}
	wantBlank(t, blank.Disk)
	for url, want := range map[string]string{c.Servers[1].URL(): "already, as p2", other.Servers[0].URL(): "another pool"} {
		_, err := c.Pool.Pool.Add(c.ctx, url, pool.Traits{})
		wantOneLine(t, err, want)
	}
	for _, url := range []string{blank.URL(), c.Servers[0].URL(), other.Servers[0].URL()} {
		wantOneLine(t, c.Pool.Pool.Readdress(c.ctx, c.member("p2"), url), "label of p2")
	}
	if now := c.Pool.Pool.Config(); now.Version != version {
		t.Errorf("the pool has changed: %+v", now.Members)
	}
}

// switchOff ends a server, and returns its disk.
func switchOff(s *testpool.Server) *crashfs.FS {
	s.Refuse(true)
	s.Drain()
	return s.Disk.Clone()
}

func TestMemberIsKnownAtANewAddress(t *testing.T) {
	t.Parallel()
	for i, name := range []string{"p1", "p2"} { // p1 has the root
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			moved := testpool.Serve(t, crashfs.New())
			c := populated(t, 2)
			want := c.tree()
			moved.Replace(switchOff(c.Servers[i]))
			part, err := c.Pool.Pool.Join(c.ctx, moved.URL(), pool.Traits{})
			if c.must(err); part.Name() != name || len(c.Pool.Pool.Partitions()) != 2 {
				t.Fatalf("it joined as %s", part.Name())
			}
			c.wantTree(want, "at the new address")
			c.Options.Pool.URLs = []string{c.Servers[1-i].URL()}
			c.restartAfresh()
		})
	}
}

func TestCopyOfAMemberIsRefused(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	refused := func(disk *crashfs.FS, want string) {
		t.Helper()
		url := testpool.Serve(t, disk).URL()
		_, err := c.Pool.Pool.Join(c.ctx, url, pool.Traits{})
		wantOneLine(t, err, want)
		wantOneLine(t, c.Pool.Pool.Readdress(c.ctx, c.member("p2"), url), want)
	}
	beforeRestart := c.Servers[1].Disk.Clone()
	twin := beforeRestart.Clone()
	refused(twin, "still answers")
	if left, _ := util.Glob(twin, "nfsq/probe-*"); len(left) > 0 {
		t.Errorf("the check has left %v", left)
	}
	c.restartAfresh()
	beforeSetting := c.Servers[1].Disk.Clone()
	c.setTraits("p1", pool.Traits{Name: "first"})

	switchOff(c.Servers[1])
	refused(beforeRestart, "old copy")
	refused(beforeSetting, "old copy")
	c.Servers[1].Refuse(false)
}

func TestBlankDiskDoesNotJoinInAMembersPlace(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	defer outages["blank disk"](t, c.Servers[1])()
	c.awaitUnfit(2)
	_, err := c.Pool.Pool.Join(c.ctx, c.Servers[1].URL(), pool.Traits{})
	wantOneLine(t, err, "blank", "p2", "mount its disk")
}

func TestDrainedExportReturnsOnlyWhenAdded(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	c.must(c.tryDrain(c.ctx, "p1", nil))
	c.restartAfresh() // which still names it
	_, err := c.Pool.Pool.Join(c.ctx, c.Servers[0].URL(), pool.Traits{})
	wantOneLine(t, err, "drained as p1", "nfsq add")

	part, err := c.Pool.Pool.Add(c.ctx, c.Servers[0].URL(), pool.Traits{Name: "p1"})
	if c.must(err); part.ID != 3 {
		t.Errorf("it has the id %d", part.ID)
	}
	c.mkdir("again@1")
	c.moveAllTo("p1")
	c.wantBytesOn(oldFile, "p1")
	c.restartAfresh()
}
