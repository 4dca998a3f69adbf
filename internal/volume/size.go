package volume

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"nfsquared/internal/namespace"
	"nfsquared/xref"
)

// allocator is a file system that has allocations.
type allocator interface {
	AllocateRoot(req *namespace.Request, root xref.Ref, size uint64) error
}

// allocate limits a volume to a size, and guarantees it that.
func (s *Set) allocate(ctx context.Context, root xref.Ref, size uint64) error {
	fs, ok := any(s.fs).(allocator)
	if !ok {
		return errors.New("this nfsq has no allocations, so a volume cannot have a size; leave out --size")
	}
	err := fs.AllocateRoot(operator(ctx), root, size)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EINVAL) {
		return fmt.Errorf("the pool has no room to guarantee %d bytes; choose a smaller size, or add a partition", size)
	}
	return err
}
