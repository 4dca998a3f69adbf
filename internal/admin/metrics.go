package admin

import (
	"net/http"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"nfsquared/internal/cache"
	"nfsquared/internal/catalog"
	"nfsquared/internal/health"
	"nfsquared/internal/jobs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/tally"
)

// Metrics are one gateway's own, and are read from its memory: a scrape waits for no partition and no
// other gateway. They need no token, so no label may hold a path, an address or a job's title.

// scrape is the samples of one moment, and their prometheus.Collector.
type scrape []prometheus.Metric

func (*scrape) Describe(chan<- *prometheus.Desc) {}

func (m *scrape) Collect(out chan<- prometheus.Metric) {
	for _, sample := range *m {
		out <- sample
	}
}

// series adds samples that have the same labels to a scrape.
type series struct {
	*scrape
	labels prometheus.Labels
}

const metricPrefix = "nfsq"

func (s series) describe(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(metricPrefix+"_"+name, help, nil, s.labels)
}

func (s series) add(sample prometheus.Metric) { *s.scrape = append(*s.scrape, sample) }

func (s series) gauge(name, help string, value float64) {
	s.add(prometheus.MustNewConstMetric(s.describe(name, help), prometheus.GaugeValue, value))
}

func (s series) flag(name, help string, set bool) {
	value := 0.0
	if set {
		value = 1
	}
	s.gauge(name, help, value)
}

func (s series) counter(name, help string, value uint64) {
	s.add(prometheus.MustNewConstMetric(s.describe(name, help), prometheus.CounterValue, float64(value)))
}

func (s series) histogram(name, help string, d tally.Durations) {
	buckets := map[float64]uint64{}
	for i, bound := range tally.Bounds {
		buckets[bound.Seconds()] = d.Within[i]
	}
	s.add(prometheus.MustNewConstHistogram(s.describe(name, help), d.Count, d.Sum.Seconds(), buckets))
}

// serveMetrics is told how to find this gateway's place in its team: the jobs, which are nil unless it leads, and the team's size.
func (s *Server) serveMetrics(standing func() (led *jobs.Manager, gateways int)) {
	s.mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		registry := prometheus.NewRegistry()
		registry.MustRegister(s.scrape(standing()), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{Namespace: metricPrefix}))
		promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
	})
}

func (s *Server) scrape(led *jobs.Manager, gateways int) *scrape {
	s.serving.RLock()
	defer s.serving.RUnlock()
	m, e := new(scrape), s.engine
	whole := series{m, nil}
	whole.flag("gateway_serving", "Whether clients can use this gateway.", s.opts.Serving == nil || s.opts.Serving())
	whole.flag("gateway_leader", "Whether this gateway runs the pool's jobs and locks.", led != nil)
	whole.gauge("gateways", "The gateways of the pool that this one knows of.", float64(gateways))
	whole.gauge("clients", "The addresses that are connected to this gateway.", float64(len(s.opts.Visitors())))
	m.addWarnings(s.opts.monitor.Warnings())
	m.addCalls(s.opts.Calls)
	m.addPool(e.Pool)
	for _, part := range e.Pool.Partitions() {
		m.addPartition(part)
	}
	for _, c := range e.Catalogs.All() {
		of := series{m, prometheus.Labels{"catalog": strconv.Itoa(int(c.ID)), "home": e.Pool.NameOf(e.Pool.Config().HostOf(c.ID))}}
		of.flag("catalog_up", "Whether the catalog can be used, at whichever gateway.", c.Up())
		of.gauge("catalog_mirrors", "The partitions that have a current copy of the catalog.", float64(len(e.Pool.Config().Catalogs[c.ID].On)))
		if _, err := e.Catalogs.Own(c.ID); err == nil {
			of.addOwnCatalog(c)
		}
	}
	records, entries := e.Catalogs.CacheStats()
	m.addCache("records", records)
	m.addCache("entries", entries)
	var failures uint64
	for _, policy := range e.Placer.Policies() {
		n, _ := policy.Failures()
		failures += n
	}
	whole.gauge("policy_failures", "How often the default has stood in for the policies now in force.", float64(failures))
	if led != nil {
		m.addJobs(led)
	}
	return m
}

// addWarnings has a sample for every kind, so that one that goes shows as 0.
func (m *scrape) addWarnings(all []health.Warning) {
	counts := map[health.Kind]float64{}
	for _, w := range all {
		counts[w.Kind]++
	}
	for _, class := range health.Classes() {
		of := series{m, prometheus.Labels{"kind": string(class.Kind), "severity": string(class.Severity)}}
		of.gauge("health_warnings", "The warnings that `nfsq status` lists.", counts[class.Kind])
	}
}

func (m *scrape) addCalls(calls *tally.NFS) {
	for number := range calls {
		p, name := &calls[number], nfs3.ProcName(uint32(number))
		of, took := series{m, prometheus.Labels{"procedure": name}}, p.Took.Read()
		of.counter("nfs_calls_total", "Calls from clients.", took.Count)
		of.histogram("nfs_call_duration_seconds", "The time that calls from clients took in the gateway.", took)
		of.counter("nfs_received_bytes_total", "The bytes of calls from clients.", p.Received.Load())
		of.counter("nfs_sent_bytes_total", "The bytes of results for clients.", p.Sent.Load())
		for kind := range p.Mishaps {
			of := series{m, prometheus.Labels{"procedure": name, "kind": tally.Mishap(kind).String()}}
			of.counter("nfs_errors_total", "Calls from clients that did not succeed.", p.Mishaps[kind].Load())
		}
	}
}

func (m *scrape) addPool(p *pool.Pool) {
	of, space := series{m, nil}, p.Space()
	of.gauge("pool_capacity_bytes", "The size of the pool. A disk that partitions share counts once.", float64(space.Capacity))
	of.gauge("pool_free_bytes", "The free space of the pool.", float64(space.Free))
	of.gauge("pool_reserved_bytes", "The free space that allocations are guaranteed.", float64(p.Reserved()))
	of.flag("pool_uncovered", "Whether the partitions lack some of what allocations are guaranteed.", p.Uncovered())
	of.gauge("pool_format", "The version of what the pool stores.", float64(p.Config().Format()))
	of.gauge("pool_copies", "The copies that the pool keeps of catalogs, and by default of files.", float64(max(p.Config().Copies, 1)))
}

func (m *scrape) addPartition(part *pool.Partition) {
	of := series{m, prometheus.Labels{"partition": part.Name()}}
	space, stats := part.Space(), part.Client().Stats()
	of.flag("partition_up", "Whether the partition answers this gateway.", part.Up())
	of.flag("partition_draining", "Whether the partition is being emptied.", part.Member().Role == pool.Draining)
	of.gauge("partition_capacity_bytes", "The size of the partition.", float64(space.Capacity))
	of.gauge("partition_free_bytes", "What files can still take of the partition.", float64(space.Free))
	of.gauge("partition_used_bytes", "What the pool's files take of the partition.", float64(part.Used()))
	of.counter("partition_calls_total", "Calls to the partition, resends included.", stats.Calls)
	of.counter("partition_errors_total", "Calls to the partition that failed or went unanswered.", stats.Errors)
	of.gauge("partition_calls_in_flight", "Calls that wait for the partition.", float64(stats.InFlight))
	of.histogram("partition_call_duration_seconds", "The time that the partition took to answer.", part.Client().Durations())
	of.counter("partition_read_bytes_total", "The bytes read from the partition.", stats.BytesRead)
	of.counter("partition_written_bytes_total", "The bytes written to the partition.", stats.BytesWritten)
}

// addOwnCatalog has what only the owner reports, so that sums over all gateways are right.
func (s series) addOwnCatalog(c *catalog.Catalog) {
	stats, journal := c.Stats(), c.JournalStats()
	var short, garbage, inline int64
	for _, usage := range stats.Usage {
		short, garbage, inline = short+usage.Wanting, garbage+usage.Garbage, inline+usage.Inline
	}
	s.flag("catalog_in_trouble", "Whether the catalog fails to open, or to write a checkpoint.", stats.Trouble != nil)
	s.gauge("catalog_objects", "The files, directories and other objects in the catalog.", float64(stats.Objects))
	s.gauge("catalog_short_copies", "Copies of the catalog's files that wait for repair.", float64(short))
	s.gauge("catalog_garbage_files", "Backend files that wait to be removed.", float64(garbage))
	s.gauge("catalog_inline_bytes", "Small files' data that waits in the catalog to be written to backend files.", float64(inline))
	s.gauge("catalog_changes_in_doubt", "Changes that wait for another catalog's word.", float64(stats.InDoubt))
	s.gauge("journal_used_bytes", "The part of the journal that awaits a checkpoint.", float64(journal.Used))
	s.gauge("journal_size_bytes", "The size of the journal, which grows as needed.", float64(journal.Size))
	s.counter("journal_commits_total", "Batches of changes that were made durable.", journal.Commits)
	s.gauge("journal_waiting_commits", "Batches of changes that are not durable yet.", float64(journal.Waiting))
}

func (m *scrape) addCache(name string, stats cache.Stats) {
	of := series{m, prometheus.Labels{"cache": name}}
	of.counter("cache_hits_total", "Lookups that the cache answered.", stats.Hits)
	of.counter("cache_misses_total", "Lookups that it did not.", stats.Misses)
	of.counter("cache_evictions_total", "Items that were dropped for lack of room.", stats.Evictions)
	of.gauge("cache_items", "The items in the cache.", float64(stats.Items))
}

func (m *scrape) addJobs(manager *jobs.Manager) {
	for class, n := range manager.Counts() {
		if class.State == jobs.Running {
			series{m, prometheus.Labels{"kind": class.Kind}}.gauge("jobs_running", "Jobs that are running.", float64(n))
		} else {
			series{m, prometheus.Labels{"kind": class.Kind, "state": string(class.State)}}.counter("jobs_ended_total", "Jobs that have ended.", n)
		}
	}
	for _, job := range manager.List() {
		if p := job.Progress; job.State == jobs.Running && p.Total > 0 {
			of := series{m, prometheus.Labels{"kind": job.Kind, "id": strconv.FormatUint(uint64(job.ID), 10)}}
			of.gauge("job_progress_ratio", "How far a running job is, from 0 to 1.", min(float64(p.Done)/float64(p.Total), 1))
		}
	}
}
