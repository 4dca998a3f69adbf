package rescue

import (
	"nfsquared/internal/catalog"
	"nfsquared/internal/volume"
	"nfsquared/xref"
)

// volumes returns those that clients had. If the list cannot be read, all but /pool end up in lost+found.
func (r *rescue) volumes() (had []volume.Entry) {
	exports, err := r.engine.Volumes.List()
	if err != nil {
		r.lose("", "%v", err)
		return []volume.Entry{{Name: catalog.RootName, Root: catalog.Root}}
	}
	for _, v := range exports.Volumes() {
		if root, _ := r.reader.Record(v.Root); root != nil || v.State == volume.Live {
			had = append(had, v)
		}
	}
	return had
}

// saveVolumes writes a lone /pool as the output itself, and then returns its record. Several volumes each get a directory.
func (r *rescue) saveVolumes() (lone *catalog.Record) {
	volumes := r.volumes()
	for _, v := range volumes {
		root, _ := r.reader.Record(v.Root)
		at := &place{name: v.Name}
		if root == nil {
			r.lose(at.String(), "the root's record is lost")
		}
		if len(volumes) == 1 {
			r.saved.add(v.Root)
			r.fill(r.out.top, v.Root, root, at)
			return root
		}
		r.saveDirectory(r.out.top, v.Root, root, at)
	}
	return nil
}

// holdsNothing reports whether a tree that no name leads to can be left out. An unfinished
// adoption's files still lie under their own names on the export.
func (r *rescue) holdsNothing(top *catalog.Record) bool {
	if top.Kind != xref.Directory || top.Parent != top.Ref || r.saved.has(top.Ref) {
		return false
	}
	adopting, _ := r.engine.BeingAdopted(top.Ref) // in doubt, it is saved
	return adopting || top.Entries == 0
}

// wasRemoved reports whether a directory is what is left of a volume that was being deleted.
func (r *rescue) wasRemoved(dir xref.Ref) bool {
	exports, err := r.engine.Volumes.List()
	return err == nil && exports.RootedAt(dir) != nil
}
