package health

import (
	"errors"
	"fmt"

	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

func init() {
	register("root-down", Critical, rootDown)
	register("catalog-stalled", Critical, catalogStalled)
	register("catalog-trouble", Critical, catalogTrouble)
}

// isStranded reports whether all of a catalog's mirrors are down.
func (l *look) isStranded(id xref.CatalogID) bool { return l.allDown(l.Pool.Config().Catalogs[id].On) }

func (l *look) describe(id xref.CatalogID) string {
	config := l.Pool.Config()
	if id == pool.RootCatalog {
		return fmt.Sprintf("the catalog on %s, which has the pool's root,", config.NamesOf(config.Catalogs[id].On))
	}
	return "the catalog on " + config.NamesOf(config.Catalogs[id].On)
}

// examine names the command that tries a catalog's server.
func (l *look) examine(id xref.CatalogID) string {
	if part, err := l.Pool.Partition(l.Pool.Config().HostOf(id)); err == nil {
		return "look at its server's disk and log, and the gateway's log: " + doctorCommand(part) + " tries the server"
	}
	return "read the gateway's log; `nfsq fsck` checks the catalog"
}

func rootDown(l *look) {
	if config := l.Pool.Config(); l.isStranded(pool.RootCatalog) && !l.anyWentBack(config.Catalogs[pool.RootCatalog].On) {
		l.warn("", fmt.Sprintf("the pool's root is on %s, which is down, so the whole pool is out of reach: clients cannot mount /pool or follow a path from its top, "+
			"and no setting can change", config.NamesOf(config.Catalogs[pool.RootCatalog].On)),
			"bring that server back; if it is gone for good, `nfsq rescue --partition URL --out DIR` saves what the others hold")
	}
}

// catalogStalled leaves a catalog whose servers are down, or that says what is wrong, to those warnings.
func catalogStalled(l *look) {
	for _, c := range l.Catalogs.All() {
		if l.isStranded(c.ID) || l.outOfTouch() || c.Stats().Trouble != nil {
			continue
		}
		subject, journal := fmt.Sprint(c.ID), c.JournalStats()
		switch {
		case journal.Waiting > 0 && l.lasts(fmt.Sprint(c.ID, " after commit ", journal.Commits)):
			l.warn(subject, l.describe(c.ID)+" cannot write its journal, so all changes to its directories wait", l.examine(c.ID))
		case !c.Up() && l.lasts(subject):
			l.warn(subject, l.describe(c.ID)+" is not being served, so all that needs its directories waits", l.examine(c.ID))
		}
	}
}

func catalogTrouble(l *look) {
	for _, c := range l.Catalogs.All() {
		trouble := c.Stats().Trouble
		if trouble == nil || c.Far() { // its owner knows more than the text
			continue
		}
		cure := l.examine(c.ID)
		if errors.Is(trouble, stored.ErrDamaged) {
			cure = "`nfsq fsck --repair` saves what can be read"
		} else if pool.IsFull(trouble) {
			cure = "remove files, or free space on its server; `nfsq add URL` and `nfsq rebalance` make room too"
		}
		l.warn(fmt.Sprint(c.ID), fmt.Sprintf("%s cannot be opened or written: %v", l.describe(c.ID), trouble), cure)
	}
}
