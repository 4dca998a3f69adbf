package pool

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
)

const (
	reserveDir   = Dir + "/reserve"
	reserveFiles = 4
	reserveSize  = 1 << 20 // of each
)

// reserve is a few files that only hold space. When something else fills the
// disk they are removed one by one, so that metadata can still be written and
// files can still be deleted.
type reserve struct {
	store  backend.Store
	whole  atomic.Bool
	inodes inodes
	// onFull, if set, hears that the server has refused something for lack of space.
	onFull func()
}

type optionalKey struct{}

// Optional marks writes that had better fail than use up the space that is set aside for a full disk.
func Optional(ctx context.Context) context.Context {
	return context.WithValue(ctx, optionalKey{}, true)
}

func reserveName(i int) string { return fmt.Sprintf("%s/%d", reserveDir, i) }

// IsFull reports whether a server refused something for lack of space.
func IsFull(err error) bool { return errors.Is(err, nfs3.ErrNoSpc) || errors.Is(err, nfs3.ErrDQuot) }

// IsForbidden reports whether a server refused something in a way that will not pass.
func IsForbidden(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, nfs3.ErrIsDir) || errors.Is(err, nfs3.ErrNotDir)
}

// spendOn runs do, and again for as long as it lacks space that the reserve can give.
func (r *reserve) spendOn(ctx context.Context, do func() error) error {
	err := do()
	if IsFull(err) && r.onFull != nil {
		r.onFull()
	}
	for i := 0; IsFull(err) && ctx.Value(optionalKey{}) == nil && i < spendable(ctx); i++ {
		if _, missing := r.store.Stat(ctx, reserveName(i)); missing != nil {
			continue
		}
		r.whole.Store(false)
		if r.store.Remove(ctx, reserveName(i)) == nil {
			err = do()
		}
	}
	return err
}

// refill makes the files that are missing.
func (r *reserve) refill(ctx context.Context) error {
	var filler []byte
	for i := range reserveFiles {
		attr, err := r.store.Stat(ctx, reserveName(i))
		if err == nil && attr.Size == reserveSize {
			continue
		}
		if errors.Is(err, fs.ErrNotExist) {
			err = r.store.Create(ctx, reserveName(i))
		}
		if err != nil {
			return err
		}
		if filler == nil {
			filler = make([]byte, reserveSize)
			_, _ = rand.Read(filler) // zeros would take no space where the disk compresses
		}
		if _, err := r.store.Write(ctx, reserveName(i), 0, filler, nfs3.DataSync); err != nil {
			return err
		}
	}
	r.whole.Store(true)
	return nil
}
