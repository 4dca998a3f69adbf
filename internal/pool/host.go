package pool

import (
	"context"
	"fmt"

	"nfsquared/xref"
)

// Host is where a catalog lies: its directory, and the lease that covers it.
type Host struct {
	leasedDirectory
}

// CatalogDir returns a catalog's directory within an export.
func CatalogDir(id xref.CatalogID) string { return fmt.Sprintf("%s/%s/%d", Dir, catalogsDir, id) }

// Host returns the place of a catalog.
func (p *Pool) Host(id xref.CatalogID) (*Host, error) {
	part, err := p.Partition(p.Config().Catalogs[id])
	if err != nil {
		return nil, err
	}
	return &Host{leasedDirectory{directory{store: part.client, path: CatalogDir(id)}, part}}, nil
}

// Leased reports whether this gateway is sure to own the catalog now.
func (h *Host) Leased() bool { return h.partition.Leased() }

// Await returns once the catalog is leased.
func (h *Host) Await(ctx context.Context) error { return h.partition.Await(ctx) }

// Ready is Await, but gives up on a server that has long been down.
func (h *Host) Ready(ctx context.Context) error { return h.partition.Ready(ctx) }

// Free returns the space that is left for files beside the catalog.
func (h *Host) Free() uint64 { return h.partition.Space().Free }

// Full reports that what space is left must be kept for removing files.
func (h *Host) Full() bool { return h.partition.Full() }

// Up reports whether the catalog's server is answering.
func (h *Host) Up() bool { return h.partition.Up() }
