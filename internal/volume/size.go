package volume

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"nfsquared/internal/catalog"
)

// Resize limits a volume to a size, and guarantees it that. One that has no size yet must be empty.
func (s *Set) Resize(ctx context.Context, name string, size uint64) error {
	e, err := s.Find(name)
	if err != nil {
		return err
	}
	if e.Kind != "" {
		return fmt.Errorf("/%s is no volume but a view, and has no size; give one to the volumes that it shows", name)
	}
	return s.allocate(ctx, e, size)
}

func (s *Set) allocate(ctx context.Context, e Entry, size uint64) error {
	switch err := s.fs.AllocateRoot(operator(ctx), e.Root, size); {
	case errors.Is(err, syscall.EINVAL):
		return fmt.Errorf("a volume's size is from 1 to %d bytes", uint64(catalog.MaxAllocation))
	case errors.Is(err, syscall.ENOSPC):
		return fmt.Errorf("the pool has no room to guarantee /%s %d bytes; choose a smaller size, or add a partition", e.Name, size)
	case errors.Is(err, syscall.EBUSY):
		return fmt.Errorf("/%s uses more than %d bytes; choose a larger size, or remove files", e.Name, size)
	case errors.Is(err, syscall.ENOTEMPTY):
		return fmt.Errorf("/%s has no size and is not empty; a volume gets its first size while it is", e.Name)
	default:
		return err
	}
}
