package health

import (
	"fmt"

	"nfsquared/internal/pool"
)

func init() {
	register("inodes", Degraded, outOfInodes)
	register("no-inodes", Critical, noInodes)
	register("catalog-room", Degraded, catalogRoom)
}

const inodesCure = "free some there or raise its file quota; `nfsq drain %s` moves its files to the other partitions, and `nfsq add URL` adds room"

func outOfInodes(l *look) {
	for _, part := range l.Pool.Partitions() {
		// A disk without a byte free refuses new files too, and has a warning of its own.
		if name := part.Name(); part.Writable() && !part.HasInodes() && part.Space().Free > 0 {
			l.warn(name, name+" is out of inodes, or at its file quota, and takes no new files or directories", fmt.Sprintf(inodesCure, name))
		}
	}
}

func noInodes(l *look) {
	anyHas, anyLacks := false, false
	for _, part := range l.Pool.Partitions() {
		name := part.Name()
		if !part.Writable() || part.Space().Free == 0 {
			continue
		}
		if part.InodesScarce() && len(l.Pool.Config().CatalogsOn(part.ID)) > 0 {
			l.warn(name, name+" has spent its reserve of inodes, so the directories on it take no new names", fmt.Sprintf(inodesCure, name))
		}
		if part.Member().Role == pool.Active {
			anyHas, anyLacks = anyHas || part.HasInodes(), anyLacks || !part.HasInodes()
		}
	}
	if anyLacks && !anyHas {
		l.warn("", "no partition with room has inodes left, so new files cannot be written", "remove files, or add a partition with `nfsq add URL`")
	}
}

func catalogRoom(l *look) {
	for _, c := range l.Catalogs.All() {
		if obstacle := c.Stats().Obstacle; obstacle != "" {
			l.warn(fmt.Sprint(c.ID), obstacle+", so a drain or a second copy cannot go on", "free space on another partition, or add one with `nfsq add URL`")
		}
	}
}
