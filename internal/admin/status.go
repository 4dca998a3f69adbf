package admin

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"nfsquared/internal/jobs"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// Status describes a pool as one gateway sees it.
type Status struct {
	Pool       string      `json:"pool"`
	NFS        string      `json:"nfs"` // the address that the gateway serves clients on
	Capacity   uint64      `json:"capacity"`
	Free       uint64      `json:"free"`
	Objects    int64       `json:"objects"`
	Partitions []Partition `json:"partitions"`
	Catalogs   []Catalog   `json:"catalogs"`
	Copies     int         `json:"copies"` // of catalogs, and by default of files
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

func (s *Server) status(ctx context.Context, _ None) (Status, error) {
	s.refresh(ctx)
	p := s.engine.Pool
	space := p.Space()
	status := Status{Pool: p.Config().Pool, NFS: s.opts.NFS.String(), Capacity: space.Capacity, Free: space.Free, Warnings: []string{}}
	files := map[pool.ID]int64{}
	for _, c := range s.engine.Catalogs.All() {
		stats := c.Stats()
		described := Catalog{
			ID: c.ID, Partition: p.NameOf(p.Config().HostOf(c.ID)), Open: stats.Open, Objects: stats.Objects, JournalBytes: stats.JournalBytes,
		}
		for _, id := range p.Config().Catalogs[c.ID].On {
			described.Mirrors = append(described.Mirrors, p.NameOf(id))
		}
		if len(described.Mirrors) < p.Config().Copies {
			status.warn("catalog %d has %d of its %d mirrors", c.ID, len(described.Mirrors), p.Config().Copies)
		}
		if stats.Trouble != nil {
			described.Trouble = stats.Trouble.Error()
			status.warn("the catalog on %s: %v", described.Partition, stats.Trouble)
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
		if described.Trouble != "" {
			status.warn("%s is down: %s", described.Name, described.Trouble)
		}
	}
	s.addActivity(ctx, &status)
	s.addReserved(ctx, &status)
	status.Warnings = append(status.Warnings, s.volumeWarnings()...)
	for _, w := range s.opts.monitor.Warnings() {
		status.warn("%v", w)
	}
	return status, nil
}

func (s *Server) addActivity(ctx context.Context, status *Status) {
	if status.Copies = max(s.engine.Pool.Config().Copies, 1); status.ShortCopies > 0 {
		status.warn("copies of files that wait for repair: %d", status.ShortCopies)
	}
	if err := s.engine.Pool.Doubt(); err != nil {
		status.warn("%v", err)
	}
	status.Jobs = slices.DeleteFunc(s.jobs.List(), func(job jobs.Job) bool { return job.State != jobs.Running })
	for _, p := range status.Partitions {
		if p.Role == string(pool.Draining) && !slices.ContainsFunc(status.Jobs, func(job jobs.Job) bool { return job.Kind == "drain" }) {
			status.warn("the drain of %s has stopped; `nfsq drain %[1]s` goes on with it, and `nfsq set %[1]s --open` calls it off", p.Name)
		}
	}
	all, _ := s.policies(ctx, None{})
	for _, policy := range all.Policies {
		if policy.Failures > 0 {
			status.warn("the policy %s at %s has failed, and the default stood in (%d times): %s", policy.Name, policy.Path, policy.Failures, policy.LastFailure)
		}
		policy.Source = ""
		status.Policies = append(status.Policies, policy)
	}
}

func (s *Status) warn(format string, args ...any) {
	s.Warnings = append(s.Warnings, fmt.Sprintf(format, args...))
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
