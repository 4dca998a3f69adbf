package serve

import (
	"crypto/sha256"
	"crypto/subtle"
	"sync"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view/remote"
)

// verifiers makes one write verifier of those of a view's sources, since some clients keep one for a whole mount.
// It is the XOR of a term for each source, so it changes with any of theirs, and needs to outlast no restart.
type verifiers struct {
	mu    sync.Mutex // guards the fields below
	terms map[string]nfs3.Verifier
	all   nfs3.Verifier
}

// merge returns the view's verifier, given the one with which a source has just answered.
func (v *verifiers) merge(source *remote.Source, term nfs3.Verifier) nfs3.Verifier {
	key := "" // all paths in the pool share one verifier
	if !source.IsPool() {
		key = source.Key()
		sum := sha256.Sum256(append(term[:], key...)) // or two exports of one server would cancel out
		copy(term[:], sum[:])
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.terms == nil {
		v.terms = map[string]nfs3.Verifier{}
	}
	last := v.terms[key]
	v.terms[key] = term
	subtle.XORBytes(v.all[:], v.all[:], last[:])
	subtle.XORBytes(v.all[:], v.all[:], term[:])
	return v.all
}
