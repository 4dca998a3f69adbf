package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func TestLayoutAndScrub(t *testing.T) {
	t.Parallel()
	servers := map[string]*lab.Bundled{"p1": lab.StartBundled(t), "p2": lab.StartBundled(t), "p3": lab.StartBundled(t)}
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{servers["p1"].Export, servers["p2"].Export, servers["p3"].Export}})
	source, data := lab.Dir(t), strings.Repeat("0123456789", 30_000)
	lab.Must(t, os.WriteFile(filepath.Join(source, "old"), []byte(data), 0o600))
	gateway.Run("put", source, "/pool/d")

	type layout struct {
		Copies int
		Stripe struct{ Size, Width int }
		Pieces []struct{ Partition, Path, State string }
	}
	show := func(path string) layout { return lab.JSON[layout](gateway, "layout", path) }
	gateway.Run("layout", "/pool/d", "--copies", "2", "--stripe", "64K,3", "-r")
	gateway.Run("put", filepath.Join(source, "old"), "/pool/d/new")
	for _, path := range []string{"/pool/d/old", "/pool/d/new"} {
		if l := show(path); l.Copies != 2 || l.Stripe.Size != 64<<10 || l.Stripe.Width != 3 || len(l.Pieces) != 6 || gateway.Run("cat", path) != data {
			t.Fatalf("%s has the wrong bytes, or the layout %+v", path, l)
		}
	}

	const file = "/pool/d/old"
	gateway.Run("layout", file, "--stripe", "none", "--on", "p1,p2")
	before := gateway.Run("layout", file)
	for flags, reason := range map[string]string{
		"--copies 4": "4 copies need", "--stripe 0,2": "stripe's size", "--stripe 1M": "looks like", "--on p9": "p9",
		"--drop p1,p2": "last good copy", "--add p3 --range 5": "looks like",
	} {
		result := gateway.Command(append([]string{"layout", file}, strings.Fields(flags)...)...).Try(t)
		if result.Code != 1 || !strings.Contains(result.Stderr, reason) || gateway.Run("layout", file) != before {
			t.Errorf("%s gives %+v", flags, result)
		}
	}

	// Two copies that differ are reported. A third one of the range settles it.
	if shown := gateway.Run("layout", file, "--add", "p3", "--range", "0-64K"); !strings.Contains(shown, "-64") {
		t.Errorf("the range is not shown:\n%s", shown)
	}
	spoil := func(at int) (piece string) {
		p := show(file).Pieces[0]
		lab.Must(t, os.WriteFile(filepath.Join(servers[p.Partition].Dir, p.Path), []byte(data[:at]+"x"+data[at+1:]), 0o600))
		return p.Partition
	}
	spoil(5)
	if done := lab.JSON[struct{ Compared, Files int }](gateway, "scrub"); done.Compared != 2 || done.Files != 1 {
		t.Errorf("a scrub of an outvoted copy gives %+v", done)
	}
	wrong := spoil(100_000)
	if result := gateway.Command("scrub", "/pool/d").Try(t); result.Code != 1 || !strings.Contains(result.Stdout+result.Stderr, "differ at byte 100000") {
		t.Errorf("a scrub of two copies that differ gives %+v", result)
	}
	gateway.Run("layout", file, "--drop", wrong)
	gateway.Run("layout", file, "--copies", "2")
	if gateway.Run("scrub"); gateway.Run("cat", file) != data {
		t.Error("the file has the wrong bytes")
	}
	gateway.Run("fsck")
}
