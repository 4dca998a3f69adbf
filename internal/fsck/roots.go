package fsck

import (
	"fmt"

	"nfsquared/internal/catalog"
	"nfsquared/internal/volume"
	"nfsquared/xref"
)

// This file has the directories that no entry refers to. The list of volumes is read after
// the record that it is to explain: a volume is marked before its root goes.

// listed returns the volume whose root a directory is, or nil.
func (p *pass) listed(dir xref.Ref) *volume.Entry {
	exports, err := p.engine.Volumes.List()
	if err != nil {
		p.missed(err)
		return nil
	}
	return exports.RootedAt(dir)
}

// isRoot does not go by the record's parent, which may be what is wrong.
func (p *pass) isRoot(ref xref.Ref) bool {
	return ref.Home() == catalog.Root.Home() && p.listed(ref) != nil
}

func (p *pass) checkRoots() error {
	exports, err := p.engine.Volumes.List()
	if err != nil {
		return err
	}
	for _, v := range exports.Entries {
		if v.Kind != "" {
			continue
		}
		path := "/" + v.Name
		switch root, known := p.record(v.Root); {
		case !known:
		case root == nil:
			if now := p.listed(v.Root); now == nil || now.State != volume.Live {
				continue
			}
			if err := p.checkLostDirectory(volume.NewRoot(v.Root, v.Name), path); err != nil {
				return err
			}
		case root.Parent != root.Ref || root.Name != v.Name:
			p.found(Parent, path, fmt.Sprintf("it takes itself for %q in directory %d", root.Name, root.Parent),
				p.editing(root, func(r *catalog.Record) { r.Parent, r.Name = r.Ref, v.Name }))
		}
	}
	return nil
}

// standsAlone reports whether an object rightly has no name: it is an adoption's
// unfinished tree, or the empty start of one or of a volume. A repair clears a volume's away.
func (p *pass) standsAlone(r *catalog.Record) bool {
	if r.Kind != xref.Directory || r.Parent != r.Ref {
		return false
	}
	adopting, err := p.engine.BeingAdopted(r.Ref)
	if err == nil && !adopting && r.Entries == 0 && p.repair {
		err = p.ask(r.Ref.Home(), func(op *catalog.Op, _ *catalog.Catalog) error { return p.engine.Volumes.Collect(op.Ctx, r) })
	}
	if err != nil {
		p.missed(err)
	}
	return err != nil || adopting || r.Entries == 0
}

// volumeOf returns the root of the volume that an object was last in. Where the trail is lost, that is /pool's.
func (p *pass) volumeOf(r *catalog.Record) xref.Ref {
	for climbed := map[xref.Ref]bool{}; r != nil && r.Parent.Valid() && !climbed[r.Ref]; r, _ = p.record(r.Parent) {
		if climbed[r.Ref] = true; p.isRoot(r.Parent) {
			return r.Parent
		}
	}
	return catalog.Root
}
