package admin

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/health"
	"nfsquared/internal/jobs"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Status describes a pool as one gateway sees it.
type Status struct {
	Pool       string        `json:"pool"`
	Format     stored.Format `json:"format"` // of what the pool stores
	NFS        string        `json:"nfs"`    // the address that the gateway serves clients on
	Capacity   uint64        `json:"capacity"`
	Free       uint64        `json:"free"`
	Objects    int64         `json:"objects"`
	Partitions []Partition   `json:"partitions"`
	Catalogs   []Catalog     `json:"catalogs"`
	Copies     int           `json:"copies"` // of catalogs, and by default of files
	// ShortCopies counts the copies of files that wait for repair.
	ShortCopies int64      `json:"short_copies"`
	Policies    []Policy   `json:"policies"`
	Jobs        []jobs.Job `json:"jobs"` // that are running
	// InlineBytes is the data of small files that is durable in catalogs and waits to be written to backend files.
	InlineBytes int64 `json:"inline_bytes"`
	// GarbageFiles counts the backend files that wait to be removed, or for their removal to be durable.
	GarbageFiles int64 `json:"garbage_files"`
	// Reserved is the part of Free that allocations are guaranteed. Uncovered is what the partitions lack of that.
	Reserved  uint64 `json:"reserved"`
	Uncovered uint64 `json:"uncovered"`
	// Gateways lists those of a cluster.
	Gateways []Gateway `json:"gateways,omitempty"`
	// Warnings say, in words, all that needs an operator.
	Warnings []string `json:"warnings"`
	// Health has the same warnings for programs.
	Health []health.Warning `json:"health"`
}

// Partition describes a member.
type Partition struct {
	Name      string            `json:"name"`
	URL       string            `json:"url"`
	State     string            `json:"state"` // up or down
	Role      string            `json:"role"`  // active, closed or draining
	Labels    map[string]string `json:"labels,omitempty"`
	Capacity  uint64            `json:"capacity"`
	Free      uint64            `json:"free"`
	Used      uint64            `json:"used"` // by the pool's files
	Files     int64             `json:"files"`
	LatencyMS float64           `json:"latency_ms"`
	Load      float64           `json:"load"` // calls in flight, on average
	Trouble   string            `json:"trouble,omitempty"`
}

// Catalog describes the metadata that one partition is home to.
type Catalog struct {
	ID           xref.CatalogID `json:"id"`
	Partition    string         `json:"partition"`
	Mirrors      []string       `json:"mirrors"` // Partition is the first
	Open         bool           `json:"open"`
	Objects      int64          `json:"objects"`
	JournalBytes uint64         `json:"journal_bytes"`
	Trouble      string         `json:"trouble,omitempty"`
}

// statusPatience is how long status waits for what is not in memory. It must answer when the pool hangs.
const statusPatience = time.Second

func (s *Server) status(ctx context.Context, _ None) (Status, error) {
	var (
		asking   sync.WaitGroup
		policies []Policy
	)
	asking.Go(func() { s.opts.monitor.Refresh(ctx) })
	asking.Go(func() { policies = s.briefPolicies(ctx) })
	s.refresh(ctx)
	s.settleIfUncovered(ctx)
	asking.Wait()
	status := s.figures()
	status.Policies = policies
	status.setHealth(s.opts.monitor.Warnings())
	return status, nil
}

func (s *Status) setHealth(all []health.Warning) {
	s.Health, s.Warnings = all, make([]string, len(all))
	for i, w := range all {
		s.Warnings[i] = w.String()
	}
}

// figures reads only memory.
func (s *Server) figures() Status {
	p := s.engine.Pool
	space := p.Space()
	status := Status{Pool: p.Config().Pool, NFS: s.opts.NFS.String(), Capacity: space.Capacity, Free: space.Free, Copies: max(p.Config().Copies, 1)}
	files := map[pool.ID]int64{}
	for _, c := range s.engine.Catalogs.All() {
		stats := c.Stats()
		described := Catalog{
			ID: c.ID, Partition: p.NameOf(p.Config().HostOf(c.ID)), Open: stats.Open, Objects: stats.Objects, JournalBytes: stats.JournalBytes,
		}
		for _, id := range p.Config().Catalogs[c.ID].On {
			described.Mirrors = append(described.Mirrors, p.NameOf(id))
		}
		if stats.Trouble != nil {
			described.Trouble = stats.Trouble.Error()
		}
		for id, usage := range stats.Usage {
			files[id] += usage.Pieces
			status.ShortCopies += usage.Wanting
			status.InlineBytes += usage.Inline
			status.GarbageFiles += usage.Garbage
		}
		status.Objects, status.Catalogs = status.Objects+stats.Objects, append(status.Catalogs, described)
	}
	for _, part := range p.Partitions() {
		described := describePartition(part)
		described.Files = files[part.ID]
		status.Partitions = append(status.Partitions, described)
	}
	status.Format = p.Config().Format()
	status.Jobs = slices.DeleteFunc(s.jobs.List(), func(job jobs.Job) bool { return job.State != jobs.Running })
	if status.Reserved = p.Reserved(); status.Reserved > 0 {
		status.Uncovered = uint64(max(-p.Unreserved(0), 0))
	}
	return status
}

// briefPolicies leaves out the scripts, and the paths that cannot be found soon.
func (s *Server) briefPolicies(ctx context.Context) []Policy {
	// Not a deadline: a call that misses one makes its partition count as silent.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer time.AfterFunc(statusPatience, cancel).Stop()
	all, _ := s.policies(ctx, None{}) // it never fails
	for i := range all.Policies {
		all.Policies[i].Source = ""
	}
	return all.Policies
}

func describePartition(part *pool.Partition) Partition {
	m, space := part.Member(), part.Space()
	described := Partition{
		Name: m.Name, URL: part.Client().Address().String(), State: "up", Role: cmp.Or(string(m.Role), "active"), Labels: m.Labels,
		Capacity: space.Capacity, Free: space.Free, Used: part.Used(),
		LatencyMS: float64(part.Client().Stats().Latency.Microseconds()) / 1000, Load: part.Load(),
	}
	if trouble := part.Trouble(); trouble != nil {
		described.State, described.Trouble = "down", trouble.Error()
	}
	return described
}
