package catalog

// outrunsInodes reports whether so many directories have changed that one more might leave
// the next checkpoint short of inodes. If that cannot be written anyway, waiting would only stop removals.
func (c *Catalog) outrunsInodes() bool {
	const alwaysFit = 4
	return len(c.active.dirs) >= alwaysFit && c.trouble == nil && len(c.active.dirs) >= c.host.DirsPerCheckpoint()
}
