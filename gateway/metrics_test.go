package gateway

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"nfsquared/internal/admin"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/tally"
	"nfsquared/internal/testkit/testlog"
	"nfsquared/internal/testkit/testpool"
)

// metrics is the text of a scrape.
type metrics string

func (r *rig) scrape() metrics {
	r.t.Helper()
	response, err := http.Get("http://" + r.gateway.AdminAddr().String() + "/metrics")
	testpool.Must(r.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		r.t.Fatalf("/metrics: %s, %v: %s", response.Status, err, text)
	}
	return metrics(text)
}

// sum adds up the samples whose lines begin with prefix, or is -1 if there is none.
func (m metrics) sum(prefix string) float64 {
	total := -1.0
	for line := range strings.Lines(string(m)) {
		if strings.HasPrefix(line, prefix) {
			value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			total = max(total, 0) + value
		}
	}
	return total
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	log := new(testlog.Book)
	r := startRig(t, 3, Config{Policy: byName(), Log: slog.New(slog.NewTextHandler(log, nil))})
	api, lines, before := admin.Local(r.config.Data), log.Count("\n"), r.scrape()

	const private = "p2.private"
	f := r.file(r.root, private, alice, 0o644)
	r.put(f, 0, noise(1, large))
	r.wantBytes(f, 0, noise(1, large))
	r.put(f, large, noise(2, maxTransfer)) // more than a job with a rate copies at once
	for range 3 {
		r.ok(r.Lookup(r.root, private).Status)
	}
	r.want("a missing name", r.Lookup(r.root, "missing").Status, nfs3.ErrNoEnt)
	r.want("a bad handle", r.Getattr(nfs3.Handle("junk")).Status, nfs3.ErrBadHandle)
	_, err := admin.SetPolicy.Call(t.Context(), api, admin.PolicyArgs{Path: "/pool", Name: private, Source: "def place(f, p): fail(f.name)"})
	testpool.Must(t, err)
	r.settle()
	move, err := admin.Move.Call(t.Context(), api, mover.MoveRequest{Path: "/pool/" + private, To: "p3", Rate: 1})
	testpool.Must(t, err)
	var busy metrics
	testpool.Eventually(t, "the job's progress", func() bool { busy = r.scrape(); return busy.sum("nfsq_job_progress_ratio") >= 0 })
	_, err = admin.CancelJob.Call(t.Context(), api, admin.JobArgs{ID: move.ID})
	testpool.Must(t, err)
	after := r.scrape()

	t.Run("count what happened", func(t *testing.T) {
		for series, want := range map[string]float64{
			`nfsq_nfs_calls_total{procedure="LOOKUP"}`:                            4,
			`nfsq_nfs_call_duration_seconds_bucket{procedure="LOOKUP",le="+Inf"}`: 4,
			`nfsq_nfs_calls_total{procedure="CREATE"}`:                            1,
			`nfsq_nfs_errors_total{kind="refused",procedure="LOOKUP"}`:            1,
			`nfsq_nfs_errors_total{kind="stale",procedure="GETATTR"}`:             1,
			`nfsq_nfs_errors_total`:                                               2,
			`nfsq_catalog_objects`:                                                1,
			`nfsq_jobs_ended_total{kind="move",state="cancelled"}`:                1,
		} {
			equal(t, series, after.sum(series)-before.sum(series), want)
		}
		for series, least := range map[string]float64{
			`nfsq_nfs_received_bytes_total{procedure="WRITE"}`: large, `nfsq_nfs_sent_bytes_total{procedure="READ"}`: large,
			`nfsq_partition_written_bytes_total{partition="p2"}`: large, `nfsq_partition_used_bytes{partition="p2"}`: large,
			`nfsq_partition_call_duration_seconds_count{partition="p2"}`: 1, `nfsq_journal_commits_total{catalog="1",home="p1"}`: 1,
		} {
			if grew := after.sum(series) - before.sum(series); grew < least {
				t.Errorf("%s grew by %v, want at least %v", series, grew, least)
			}
		}
		equal(t, "running jobs", [2]float64{busy.sum("nfsq_jobs_running"), after.sum("nfsq_jobs_running")}, [2]float64{1, 0})
		equal(t, "clients", after.sum("nfsq_clients"), 1)
	})

	t.Run("give nothing away", func(t *testing.T) {
		token, err := r.gateway.dir.Token()
		testpool.Must(t, err)
		for _, secret := range []string{private, token, "127.0.0.1", "/pool"} {
			if strings.Contains(string(busy), secret) {
				t.Errorf("the metrics have %q", secret)
			}
		}
	})

	t.Run("are those of the manual and the alerts", func(t *testing.T) {
		manual, alerts := metricsNamedIn(t, "../docs/monitoring.md"), metricsNamedIn(t, "../examples/alerts.yml")
		for _, name := range slices.Concat(manual, alerts) {
			if !regexp.MustCompile(`(?m)^(# TYPE )?` + name + `[ {]`).MatchString(string(busy)) {
				t.Errorf("%s is not exported", name)
			}
		}
		for _, match := range regexp.MustCompile(`# TYPE (\w+)`).FindAllStringSubmatch(string(busy), -1) {
			if name := match[1]; !slices.Contains(manual, name) && !strings.HasPrefix(name, "nfsq_process_") {
				t.Errorf("the manual lacks %s", name)
			}
		}
	})

	equal(t, "lines logged while all was well", log.Count("\n")-lines, 0)
	r.file(r.root, "\x1b[2J\u202e\nlevel=INFO", alice, 0o644)
	equal(t, "lines logged for a policy that fails with a file's name", log.Count("\n")-lines, 1)
	equal(t, "control characters in the log", log.Count("\x1b")+log.Count("\u202e"), 0)
	equal(t, "policy failures", r.scrape().sum("nfsq_policy_failures"), 1)

	// Nothing that needs p1 can end before it thaws, so a scrape that waited for it would hang.
	r.servers[0].Freeze()
	var stuck sync.WaitGroup
	stuck.Go(func() { r.Remove(r.root, private) })
	testpool.Eventually(t, "the journal to wait", func() bool { return r.scrape().sum(`nfsq_journal_waiting_commits{catalog="1",home="p1"}`) > 0 })
	r.servers[0].Refuse(true)
	testpool.Eventually(t, "p1 to be down", func() bool { return r.scrape().sum(`nfsq_partition_up{partition="p1"}`) == 0 })
	r.servers[0].Thaw()
	r.servers[0].Refuse(false)
	stuck.Wait()
	r.awaitUp()
}

func metricsNamedIn(t *testing.T, file string) []string {
	text, err := os.ReadFile(file)
	testpool.Must(t, err)
	names := regexp.MustCompile(`nfsq_\w*[a-z]\b`).FindAllString(string(text), -1)
	if len(names) == 0 {
		t.Fatalf("%s names no metric", file)
	}
	return names
}

func countedLookup(calls *tally.NFS) func() {
	program := counted([]oncrpc.Program{{
		Number: nfs3.Program, Quick: func(*oncrpc.Call) bool { return true }, Serve: func(context.Context, *oncrpc.Call) error { return nil },
	}}, calls)[0]
	call := &oncrpc.Call{Procedure: nfs3.ProcLookup}
	call.Reply.Uint32(uint32(nfs3.ErrNoEnt))
	return func() { program.Quick(call) }
}

func TestCountingACallAllocatesNothing(t *testing.T) {
	var calls tally.NFS
	equal(t, "allocations", testing.AllocsPerRun(999, countedLookup(&calls)), 0)
	equal(t, "calls counted", calls[nfs3.ProcLookup].Mishaps[tally.Refused].Load(), 1000)
}
