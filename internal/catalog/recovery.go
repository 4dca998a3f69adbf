package catalog

import "context"

// An intent holds names, not their directory. After a crash, a directory's times
// and link count may so lack a change that was acknowledged. They are shown only
// once the intents from before are resolved, unless that needs a catalog that is away.

// starting reports whether the catalog is not fully open, and nothing is in its way.
func (c *Catalog) starting() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.settledPast() && c.trouble == nil && c.host.Up()
}

func (c *Catalog) endRecovery() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.recovering != nil {
		close(c.recovering)
		c.recovering = nil
	}
}

func (tx *Txn) awaitRecovery() error {
	recovering, life := tx.c.recovering, tx.c.life
	if recovering == nil {
		return nil
	}
	tx.wait = func(ctx context.Context) error {
		select {
		case <-recovering:
			return nil
		case <-life.Done():
			return ErrUnknownOutcome
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return errAgain
}
