package health

import (
	"fmt"

	"nfsquared/internal/placer"
)

func init() {
	register("never-syncs", Degraded, neverSyncs)
	register("nearly-full", Degraded, nearlyFull)
}

func neverSyncs(l *look) {
	for _, part := range l.Pool.Partitions() {
		if name := part.Name(); part.Up() && part.Client().NeverSyncs() {
			l.warn(name, name+" never syncs, so a power cut there loses recent writes",
				fmt.Sprintf("`nfsq drain %s` moves its files to the other partitions", name))
		}
	}
}

func nearlyFull(l *look) {
	for _, part := range l.Pool.Partitions() {
		if name, space := part.Name(), part.Space(); part.Up() && placer.NearlyFull(space.Free, space.Capacity) {
			l.warn(name, name+" is 95% full, and takes no new files while another has room",
				"`nfsq rebalance` spreads the files, and `nfsq add URL` adds room")
		}
	}
}
