package main

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func TestMain(m *testing.M) { os.Exit(lab.Main(m)) }

// runCommand runs a command line, and returns what it prints.
func runCommand(t *testing.T, args ...string) string {
	t.Helper()
	var out strings.Builder
	b := &bench{out: &out, log: t.Output()}
	_, run := parse(args, &b.settings)
	lab.Must(t, b.try(run))
	return out.String()
}

func TestTableHasEveryWorkload(t *testing.T) {
	out := runCommand(t, "-targets", "bundled", "-rounds", "1", "-scale", "0.005")
	for _, w := range workloads {
		if !regexp.MustCompile(`(?m)^\| ` + w.name + ` +\| +` + w.unit + ` \| +[0-9][0-9,.]* \|$`).MatchString(out) {
			t.Errorf("no rate for %s in\n%s", w.name, out)
		}
	}
}

func TestOneWorkloadIsProfiled(t *testing.T) {
	dir := t.TempDir()
	runCommand(t, "-targets", "bundled", "-workloads", "lookup-16", "-rounds", "1", "-scale", "0.005", "-cpuprofile", dir)
	packed, err := os.ReadFile(filepath.Join(dir, "bundled.lookup-16.1.pprof"))
	lab.Must(t, err)
	reader, err := gzip.NewReader(bytes.NewReader(packed))
	lab.Must(t, err)
	if profile, err := io.ReadAll(reader); err != nil || !bytes.Contains(profile, []byte("nanoseconds")) {
		t.Errorf("not a whole CPU profile: %q, %v", profile, err)
	}
}

func TestCorruptedReadIsCaught(t *testing.T) {
	partition := lab.StartBundled(t)
	g := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{partition.Export}})
	c, err := mount(g.Export)
	lab.Must(t, err)
	defer c.close()
	files := numbered(7, 1)
	lab.Must(t, errors.Join(c.createAll(c.root, files, 1, false), c.writeLarge(files, 2), c.readLarge(files, 2)))

	path := filepath.Join(partition.Dir, g.Where("/pool/" + fileName(7)).Files[0].Path)
	content, err := os.ReadFile(path)
	lab.Must(t, err)
	content[mib+page+1234] ^= 1
	lab.Must(t, os.WriteFile(path, content, 0))
	if err := c.readLarge(files, 2); !errors.Is(err, errWrongData) {
		t.Errorf("reading a flipped bit gives %v, want %v", err, errWrongData)
	}
}

func TestRatiosAreWithinRounds(t *testing.T) {
	c := comparison{targets: targets[:3], workloads: workloads[:1], rates: map[cell]series{
		{ganesha, "smallfile-1"}:     {1000, 4000, 2000},
		{ganeshaPool, "smallfile-1"}: {1200, 2000, 3000}, // the ratio of the medians is 1
		{bundled, "smallfile-1"}:     {1400, 5600, 9000},
	}}
	if got, want := strings.Join(c.table()[1], "|"), "smallfile-1|op/s|2,000|1.20|1|1.40|missed: 1.5"; got != want {
		t.Errorf("the row is %s, want %s", got, want)
	}
}

func TestAllocationsAreMeasured(t *testing.T) {
	out := runCommand(t, "alloc", "-rounds", "1", "-scale", "0.005")
	if !regexp.MustCompile(`(?s)\| mkalloc 1 MiB +\| +[0-9].*\| small files[^|]*\| +[0-9]`).MatchString(out) {
		t.Errorf("figures are missing from\n%s", out)
	}
}

func TestOnlyJobsWithoutAllocationsFail(t *testing.T) {
	b := &bench{log: t.Output()}
	lab.Must(t, b.try(func(b *bench) {
		for _, s := range []strategy{retry, allocation} {
			got, err := s.run(b.startCluster(4*roomForJobs), 1)
			if b.must(err); (got.failed > 0) != (s == retry) {
				t.Errorf("with %s, %d jobs failed", s, got.failed)
			}
		}
	}))
}
