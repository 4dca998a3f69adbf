package pool

import (
	"context"
	"path"
	"strings"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
)

// directory is the stored.Files of one directory of an export.
type directory struct {
	store backend.Store
	where string // the export, for people
	path  string
}

func (d directory) join(name string) string {
	if name == "" {
		return d.path
	}
	return d.path + "/" + name
}

func (d directory) Create(ctx context.Context, name string) error {
	return d.store.Create(ctx, d.join(name))
}

func (d directory) ReadAt(ctx context.Context, name string, p []byte, off uint64) (int, error) {
	return d.store.ReadAt(ctx, d.join(name), p, off)
}

func (d directory) Write(ctx context.Context, name string, off uint64, data []byte) error {
	// DATA_SYNC covers the size too (RFC 1813, 3.3.7), and spares an overwrite the inode's times.
	_, err := d.store.Write(ctx, d.join(name), off, data, nfs3.DataSync)
	return err
}

func (d directory) Commit(ctx context.Context, name string) error {
	_, err := d.store.Commit(ctx, d.join(name))
	return err
}

func (d directory) Remove(ctx context.Context, name string) error {
	return d.store.Remove(ctx, d.join(name))
}

func (d directory) Names(ctx context.Context, dir string) ([]string, error) {
	return d.store.Names(ctx, d.join(dir))
}

func (d directory) Describe(name string) string { return d.where + path.Join(d.path, name) }

// leasedDirectory is a directory of a member. It acts only under the lease,
// and spends the reserve when the disk is full.
type leasedDirectory struct {
	directory
	partition *Partition
	host      *Host
}

func (d leasedDirectory) leased(ctx context.Context, do func(context.Context) error) error {
	if err := d.partition.Await(ctx); err != nil {
		return err
	}
	if err := d.host.awaitOwned(ctx); err != nil {
		return err
	}
	fenced := d.host.Fence(d.partition.Fence(ctx))
	return d.partition.Checked(ctx, d.partition.reserve.spendOn(fenced, func() error { return do(fenced) }))
}

func (d leasedDirectory) ReadAt(ctx context.Context, name string, p []byte, off uint64) (int, error) {
	n, err := d.directory.ReadAt(ctx, name, p, off)
	return n, d.partition.Vouched(err)
}

func (d leasedDirectory) Names(ctx context.Context, dir string) ([]string, error) {
	names, err := d.directory.Names(ctx, dir)
	return names, d.partition.Vouched(err)
}

func (d leasedDirectory) Create(ctx context.Context, name string) error {
	forStart := !strings.Contains(name, "/") // heads and journals lie at the top of a catalog
	return d.leased(ctx, func(ctx context.Context) error {
		return d.partition.reserve.spendOnFile(ctx, forStart, func() error { return d.directory.Create(ctx, name) })
	})
}

func (d leasedDirectory) Write(ctx context.Context, name string, off uint64, data []byte) error {
	return d.leased(ctx, func(ctx context.Context) error { return d.directory.Write(ctx, name, off, data) })
}

func (d leasedDirectory) Remove(ctx context.Context, name string) error {
	err := d.leased(ctx, func(ctx context.Context) error { return d.directory.Remove(ctx, name) })
	if err == nil {
		d.partition.reserve.inodes.made.Add(-1)
	}
	return err
}

func (d leasedDirectory) Describe(name string) string {
	return d.partition.Name() + ":" + d.directory.Describe(name)
}
