package backend

import (
	"context"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
)

// Store is an export seen as files by path; "" is its root. A method returns
// the server's refusal as a wrapped nfs3.Status. It waits out any other
// trouble until ctx ends, and then returns an error matching ErrUnavailable,
// after which a change may or may not have been made.
type Store interface {
	// Stat returns the attributes of what has this name now.
	Stat(ctx context.Context, path string) (nfs3.Attr, error)
	// Create makes an empty file and its missing parents. A file that exists
	// is left untouched.
	Create(ctx context.Context, path string) error
	// CreateNew is Create, but fails with fs.ErrExist if the name is taken.
	// Success proves that this call made the file. The converse does not hold:
	// a server that lost our reply, and its memory of it, reports our own file.
	CreateNew(ctx context.Context, path string) error
	// ReadAt fills p. It returns fewer bytes only at the end of the file, and
	// that is no error.
	ReadAt(ctx context.Context, path string, p []byte, off uint64) (int, error)
	// Read is ReadAt into a buffer of its own, which the caller releases.
	Read(ctx context.Context, path string, off uint64, n int) (data []byte, owner *bufpool.Buffer, err error)
	// Write stores all of data in an existing file, at least as firmly as how.
	Write(ctx context.Context, path string, off uint64, data []byte, how nfs3.Stability) (Written, error)
	// Commit makes earlier writes to the file durable, unless Options.OnLoss
	// has been called since they began.
	Commit(ctx context.Context, path string) (nfs3.Optional[nfs3.Attr], error)
	// Truncate sets the size of a file.
	Truncate(ctx context.Context, path string, size uint64) error
	// Remove removes a file. A missing one is success.
	Remove(ctx context.Context, path string) error
	// RemoveDir removes an empty directory. A missing one is success.
	RemoveDir(ctx context.Context, path string) error
	// List calls each for every entry but "." and "..", and stops with the
	// first error that it returns. each may use the Store.
	List(ctx context.Context, dir string, each func(Entry) error) error
	// Names returns the names in a small directory, in no particular order.
	Names(ctx context.Context, dir string) ([]string, error)
	// Readlink returns the target of a symbolic link.
	Readlink(ctx context.Context, path string) (string, error)
	// Access returns those of the NFS access bits in mask that we are granted.
	Access(ctx context.Context, path string, mask uint32) (uint32, error)
	// Space reports on the file system that holds the export.
	Space(ctx context.Context) (Space, error)
}

// Written is the outcome of a write.
type Written struct {
	Stable bool                     // the data is durable with no Commit
	Attr   nfs3.Optional[nfs3.Attr] // the file afterwards, if the server said
}

// Entry is one name in a directory.
type Entry struct {
	Name string
	Attr nfs3.Attr
}

// Space is the size of a file system.
type Space struct {
	Total, Free      uint64 // bytes; Free is what our identity may use
	Files, FreeFiles uint64
	FSID             uint64 // equal for exports of one server that share a disk
	Unknown          bool   // the server makes the figures up
}

// store implements Store over one lane of a client's connections.
type store struct {
	client *Client
	lane   laneID
	// trial is set in the store given to Verify. Its operations use this
	// session, which is not yet open to others, and are tried once.
	trial *session
}
