package admin

import (
	"fmt"
	"io"
	"net/http"
	"runtime"
	"runtime/pprof"
	"runtime/trace"
	"strconv"
	"time"
)

const defaultRecording = 30 * time.Second

// serveProfiles offers the Go runtime's profiles to the callers that may use the API. It does
// without net/http/pprof, whose import would open them to all on an embedder's http.DefaultServeMux.
func (s *Server) serveProfiles() {
	s.mux.HandleFunc("GET /debug/pprof/{name...}", func(w http.ResponseWriter, r *http.Request) {
		if !s.admits(r) {
			askForToken(w)
			return
		}
		switch name := r.PathValue("name"); name {
		case "profile":
			record(w, r, pprof.StartCPUProfile, pprof.StopCPUProfile)
		case "trace":
			record(w, r, trace.Start, trace.Stop)
		default:
			writeProfile(w, r, name)
		}
	})
}

// record runs a recorder for the seconds asked for, or until the caller closes its sending side.
func record(w http.ResponseWriter, r *http.Request, start func(io.Writer) error, stop func()) {
	length := defaultRecording
	if text := r.FormValue("seconds"); text != "" {
		seconds, err := strconv.ParseUint(text, 10, 31)
		if err != nil || seconds == 0 {
			reply(w, http.StatusBadRequest, failure{"seconds takes a whole number above zero"})
			return
		}
		length = time.Duration(seconds) * time.Second
	}
	if err := start(w); err != nil {
		reply(w, http.StatusBadRequest, failure{fmt.Sprintf("%v; try again when that has ended", err)})
		return
	}
	defer stop()
	select {
	case <-time.After(length):
	case <-r.Context().Done():
	}
}

func writeProfile(w http.ResponseWriter, r *http.Request, name string) {
	profile := pprof.Lookup(name)
	if profile == nil {
		names := "profile, trace"
		for _, p := range pprof.Profiles() {
			names += ", " + p.Name()
		}
		reply(w, http.StatusNotFound, failure{"name one of these profiles: " + names})
		return
	}
	if r.FormValue("gc") == "1" {
		runtime.GC()
	}
	debug, _ := strconv.Atoi(r.FormValue("debug")) // 0 is the binary form
	_ = profile.WriteTo(w, debug)                  // the caller has gone
}
