package pool

import (
	"context"
	"errors"
	"fmt"

	"nfsquared/internal/stored"
)

// Need returns nil if the pool may store what a format has brought. Otherwise the error tells the operator what to run.
func (c *Config) Need(format stored.Format, feature string) error {
	if c.Allows(format) {
		return nil
	}
	return fmt.Errorf("%s needs a pool of format %d, and this one has format %d; `nfsq upgrade` raises it", feature, format, c.Format())
}

// Upgrade raises the pool to the newest format, and returns the one that it had. It changes the labels and no other file.
//
// Every member must take the new label. An older gateway that saw only one which had not would take the pool for its own kind.
func (p *Pool) Upgrade(ctx context.Context) (was stored.Format, err error) {
	was = p.Config().Format()
	err = p.Update(ctx, func(c *Config) error {
		if c.Allows(stored.NewestFormat) {
			return errNoChange
		}
		for _, part := range p.Partitions() {
			if part.WentBack() {
				return fmt.Errorf("%s is out of service: %w", part.Name(), part.Trouble())
			}
			if !part.Writable() {
				return fmt.Errorf("%s is down or takes no writes, and every label has to change; bring it back, or take it out with `nfsq drain %[1]s`", part.Name())
			}
		}
		c.RaisedTo = stored.NewestFormat
		return nil
	})
	if err != nil && !errors.Is(err, errNoChange) {
		return was, err
	}
	for _, part := range p.Partitions() {
		if part.Writable() {
			err = part.saveFormat(ctx)
		} else {
			err = part.Trouble()
		}
		if err != nil && part.labelBehindFormat() {
			return was, fmt.Errorf("the pool has format %d now, but the label of %s does not say so yet: %w; it will before %[2]s is used again",
				stored.NewestFormat, part.Name(), err)
		}
	}
	return was, nil
}

func (p *Partition) labelBehindFormat() bool {
	return stored.Format(p.labelFormat.Load()) < p.pool.Config().Format()
}

// saveFormat comes before a partition's lease is renewed, so that its label is never older than what it stores.
func (p *Partition) saveFormat(ctx context.Context) error {
	if !p.labelBehindFormat() || !p.pool.leads() {
		return nil
	}
	return p.saveLabel(ctx, p.pool.Config())
}
