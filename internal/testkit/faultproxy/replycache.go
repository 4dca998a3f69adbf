package faultproxy

import "nfsquared/internal/nfs3"

// CachedJukebox answers JUKEBOX to the next n calls that Call.Is matches, and for ever to their xids, as knfsd's reply cache does.
func CachedJukebox(n int, procedures ...uint32) Hook {
	cached := map[uint32]bool{}
	return func(c *Call) Action {
		if !c.Is(procedures...) || !cached[c.XID] && len(cached) == n {
			return Action{}
		}
		cached[c.XID] = true
		return Action{Status: nfs3.ErrJukebox}
	}
}
