package stored

// Format is a version of what a pool stores. The labels say which one a pool has.
type Format int

// The formats. Each allows all that the one before does, so raising a pool's format rewrites no file.
const (
	Format1 Format = 1
	Format2 Format = 2

	// NewestFormat is what new pools have, and what `nfsq upgrade` raises older ones to.
	NewestFormat = Format2
)

// FileVersion is in every head and table file. It is the version of their framing, which all formats share.
const FileVersion = 1
