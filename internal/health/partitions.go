package health

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/pool"
)

func init() {
	register("partition-down", Critical, partitionDown)
	register("partition-stalled", Critical, partitionStalled)
	register("partition-errors", Degraded, partitionErrors)
	register("no-quorum", Critical, noQuorum)
	register("never-syncs", Degraded, neverSyncs)
	register("root-bundled", Degraded, rootBundled)
}

// isDown leaves out a partition that is new to this gateway, and has yet to be reached.
func (l *look) isDown(part *pool.Partition) bool {
	return !part.Up() && !part.Connecting() && !l.outOfTouch()
}

// allDown reports whether none of some partitions answers.
func (l *look) allDown(ids []pool.ID) bool {
	return !slices.ContainsFunc(ids, func(id pool.ID) bool {
		part, err := l.Pool.Partition(id)
		return err == nil && !l.isDown(part)
	})
}

// usageOn adds up what the open catalogs have on a partition.
func (l *look) usageOn(id pool.ID) (sum catalog.Usage) {
	for _, c := range l.Catalogs.All() {
		usage := c.Stats().Usage[id]
		sum.Pieces, sum.Wanting = sum.Pieces+usage.Pieces, sum.Wanting+usage.Wanting
	}
	return sum
}

func doctorCommand(part *pool.Partition) string {
	return "`nfsq doctor " + argument(part.Client().Address().String(), "URL") + "`"
}

func partitionDown(l *look) {
	for _, part := range l.Pool.Partitions() {
		trouble, name := part.Trouble(), part.Name()
		if trouble == nil || !l.isDown(part) || part.WentBack() { // that has its own warning
			continue
		}
		problem := []string{fmt.Sprintf("%s is down: %v", name, trouble)}
		config := l.Pool.Config()
		if slices.ContainsFunc(config.CatalogsOn(part.ID), l.isStranded) {
			problem = append(problem, "its directories and all below them are out of reach")
		}
		if files := l.usageOn(part.ID).Pieces; files > 0 && config.Copies > 1 {
			problem = append(problem, count(files, "file has", "files have")+" a copy less, and any with no other is out of reach")
		} else if files > 0 {
			problem = append(problem, "it has the bytes of "+count(files, "file", "files"))
		}
		cure := fmt.Sprintf("bring its server back: %s tries it, and `nfsq set %s --url URL` follows it to a new address", doctorCommand(part), name)
		if !slices.Equal(config.Catalogs[pool.RootCatalog].On, []pool.ID{part.ID}) {
			cure += fmt.Sprintf("; if it is gone for good, `nfsq drain %s --lost` writes it off", name)
		}
		l.warn(name, strings.Join(problem, "; "), cure)
	}
}

// partitionStalled finds a server that answers heartbeats, and hangs or puts off real calls.
func partitionStalled(l *look) {
	for _, part := range l.Pool.Partitions() {
		if call := part.Client().Oldest(); part.Up() && call.Age >= l.opts.Patience {
			l.warn(part.Name(), fmt.Sprintf("%s answers heartbeats, but has not finished %q for %v, so what needs it waits", part.Name(), call.What, call.Age.Round(time.Second)),
				fmt.Sprintf("look at its server's disk and log: %s tries it", doctorCommand(part)))
		}
	}
}

func partitionErrors(l *look) {
	for _, part := range l.Pool.Partitions() {
		if failure := part.Client().LastFailure(); failure != nil && part.Up() && l.now.Sub(failure.At) < remembered {
			l.warn(part.Name(), fmt.Sprintf("%s answers heartbeats, but fails other calls: %v", part.Name(), failure.Err),
				fmt.Sprintf("look at its server's disk and log: %s tries it, and `nfsq drain %s` moves its files off", doctorCommand(part), part.Name()))
		}
	}
}

func noQuorum(l *look) {
	// A gateway is in doubt for a moment whenever it starts.
	if !l.Pool.HasQuorum(func(part *pool.Partition) bool { return !l.isDown(part) || part.WentBack() }) || l.Pool.Doubt() != nil && l.lasts("doubt") {
		l.warn("", "too few partitions answer to tell which copy of the metadata is current, so calls may wait on those that are up too",
			"bring another back, or write off one that is gone for good with `nfsq drain NAME --lost`")
	}
}

func neverSyncs(l *look) {
	for _, part := range l.Pool.Partitions() {
		if name := part.Name(); part.Up() && part.Client().NeverSyncs() {
			l.warn(name, name+" never syncs, so a power cut there loses recent writes",
				fmt.Sprintf("`nfsq drain %s` moves its files to the other partitions", name))
		}
	}
}

// rootBundled finds a pool that seems to live on its servers, and would die with the gateway's disk.
func rootBundled(l *look) {
	isReal := func(part *pool.Partition) bool {
		return !slices.ContainsFunc(l.opts.Bundled, func(url string) bool {
			addr, err := backend.ParseURL(url)
			return err == nil && addr == part.Client().Address()
		})
	}
	root := l.Pool.Config().Catalogs[pool.RootCatalog].On
	var drains []string
	for _, part := range l.Pool.Partitions() {
		switch holds := slices.Contains(root, part.ID); {
		case holds && isReal(part):
			return
		case !isReal(part):
			drains = slices.Insert(drains, len(drains)*rank(!holds), "`nfsq drain "+part.Name()+"`")
		}
	}
	if len(drains) > 0 && slices.ContainsFunc(l.Pool.Partitions(), isReal) {
		l.warn("", fmt.Sprintf("the pool's root is on %s, bundled in the gateway's own directory, so the whole pool is lost with that directory", l.Pool.Config().NamesOf(root)),
			"move it to the servers by draining the bundled partitions: "+strings.Join(drains, ", "))
	}
}
