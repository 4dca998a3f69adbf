package catalog

import (
	"context"

	"nfsquared/internal/pool"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// DirectoryPart is one part of a directory's file. What follows its Length does not count.
type DirectoryPart struct {
	Path   string `cbor:"path"`
	Length uint64 `cbor:"length"`
}

// DirectoryFiles writes a checkpoint and returns the parts of a directory's file
// within the export, oldest first. An empty directory has none.
func (c *Catalog) DirectoryFiles(ctx context.Context, dir xref.Ref) (parts []DirectoryPart, err error) {
	if c.far {
		return farDirectoryFiles.call(c, &Op{Ctx: ctx}, dir)
	}
	if err := c.View(&Op{Ctx: ctx}, func(*Txn) error { return nil }); err != nil {
		return nil, err
	}
	if err := c.Checkpoint(ctx); err != nil {
		return nil, err
	}
	id := table.Directory(dir)
	at, err := c.tree.Locate(ctx, id)
	for _, part := range at.Parts {
		parts = append(parts, DirectoryPart{pool.CatalogDir(c.ID) + "/" + table.FileName(id, part.Generation), part.Length})
	}
	return parts, err
}
