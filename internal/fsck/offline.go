package fsck

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"nfsquared/internal/certs"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
	"nfsquared/internal/pool"
)

// Source names the partitions of a pool that no gateway serves. Any one leads to the others.
type Source struct {
	URLs     []string
	UID, GID *uint32 // the backend identity; nil means the process's own
	TLS      certs.Files
	Log      *slog.Logger
	// Checked, if set, is given the report of CheckOffline while the pool is still open.
	Checked func(context.Context, *engine.Engine, Report)
}

// With opens the pool for the time of do. Unless it is to be changed, nothing is written.
func (s Source) With(ctx context.Context, change bool, do func(*engine.Engine) error) error {
	secured, err := s.TLS.Client()
	if err != nil {
		return err
	}
	opts := pool.Options{URLs: s.URLs, TLS: secured, Gateway: rand.Text(), ReadOnly: !change, Existing: true, Log: s.Log}
	opts.SetIdentity(s.UID, s.GID)
	e, err := engine.Open(ctx, engine.Options{Pool: opts})
	if err != nil {
		return err
	}
	err = do(e)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return errors.Join(err, e.Close(ctx))
}

// CheckOffline is Check, from the partitions alone.
func CheckOffline(ctx context.Context, source Source, opts Options, progress jobs.Report) (report Report, err error) {
	err = source.With(ctx, opts.Repair, func(e *engine.Engine) error {
		if report, err = Check(ctx, e, opts, progress); err == nil && source.Checked != nil {
			source.Checked(ctx, e, report)
		}
		return err
	})
	if errors.Is(err, pool.ErrInUse) {
		err = fmt.Errorf("%w; run `nfsq fsck` without --partition to have that gateway check it, or stop it first", pool.ErrInUse)
	}
	return report, err
}
