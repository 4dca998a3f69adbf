package health

import (
	"fmt"
	"maps"
	"slices"
)

func init() {
	register("read-only", Degraded, readOnlyPartitions)
	register("catalog-read-only", Critical, strandedCatalogs)
}

func readOnlyPartitions(l *look) {
	for _, part := range l.Pool.Partitions() {
		if name := part.Name(); part.ReadOnly() {
			l.warn(name, name+" is read-only, as after a disk error, and takes nothing new",
				fmt.Sprintf("mend its disk or export, and it returns to service by itself; `nfsq drain %s` gets its files off", name))
		}
	}
}

func strandedCatalogs(l *look) {
	config := l.Pool.Config()
	for _, id := range slices.Sorted(maps.Keys(config.Catalogs)) {
		if l.Pool.Host(id).Stranded() {
			on := config.NamesOf(config.Catalogs[id].On)
			l.warn(fmt.Sprint(id), fmt.Sprintf("the directories of catalog %d cannot be changed: %s is read-only, and they cannot move elsewhere", id, on),
				"bring back the partitions that are down, or give them a place with `nfsq add URL`")
		}
	}
}
