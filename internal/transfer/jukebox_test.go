package transfer

import (
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
)

// The library chooses the xids, so this holds it to RFC 1813.
func TestJukeboxIsSentAgainWithANewXID(t *testing.T) {
	addr, pool := serve(t, nil)
	proxy := faultproxy.New(t, addr)
	proxy.SetHook(faultproxy.Chain(faultproxy.CachedJukebox(2, nfs3.ProcCreate), faultproxy.CachedJukebox(2, nfs3.ProcWrite)))
	s, err := Dial(proxy.Addr().String(), "/pool")
	check(t, err)
	defer s.Close()
	src := plant(t, t.TempDir(), tree{"a": noise(5000)})
	_, err = s.Put(src, "/pool/t", nil)
	check(t, err)
	wantSame(t, pool+"/t", src)
}
