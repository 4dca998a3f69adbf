package catalog

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strconv"

	"nfsquared/internal/peer"
	"nfsquared/internal/table"
)

// Sweep removes the files that a checkpoint left when it was cut short.
func (c *Catalog) Sweep(op *Op) error {
	if c.far {
		_, err := farSweep.call(c, op, peer.None{})
		return err
	}
	shards, err := c.storedShards(op.Ctx)
	for i := 0; err == nil && i < len(shards); i++ {
		err = c.betweenCheckpoints(op.Ctx, func() error {
			names, err := c.leftovers(op.Ctx, shards[i:i+1])
			if err == nil {
				c.removeAll(op.Ctx, names)
			}
			return err
		})
	}
	if err != nil {
		return fmt.Errorf("look for unused files: %w", err)
	}
	return nil
}

func tableDir(id table.ID) string { return path.Dir(table.FileName(id, table.Generation{})) }

// storedShards returns the shards that have a directory.
func (c *Catalog) storedShards(ctx context.Context) (shards []table.Shard, err error) {
	names, err := c.host.Names(ctx, tableDir(table.Meta))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, name := range names {
		if n, err := strconv.ParseUint(name, 16, 64); err == nil {
			shards = append(shards, table.Shard(n))
		}
	}
	return shards, err
}
