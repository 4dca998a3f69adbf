package admin

import (
	"net/http"
	"net/http/pprof"
)

// serveProfiles offers the Go runtime's profiles to the callers that may use the API.
func (s *Server) serveProfiles() {
	for name, handler := range map[string]http.HandlerFunc{
		"": pprof.Index, "cmdline": pprof.Cmdline, "profile": pprof.Profile, "symbol": pprof.Symbol, "trace": pprof.Trace,
	} {
		s.mux.HandleFunc("/debug/pprof/"+name, func(w http.ResponseWriter, r *http.Request) {
			if !s.admits(r) {
				askForToken(w)
				return
			}
			handler(w, r)
		})
	}
}
