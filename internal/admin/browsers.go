package admin

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
)

// This file keeps other sites from using the admin port through an operator's browser. The first
// defence is that the token is never a cookie, so a browser adds it to nothing by itself.

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

var browserHeaders = map[string]string{
	"Content-Security-Policy":      contentPolicy,
	"Cross-Origin-Resource-Policy": "same-origin",
	"Cache-Control":                "no-store",
	"Referrer-Policy":              "same-origin",
	"X-Content-Type-Options":       "nosniff",
	"X-Frame-Options":              "DENY",
}

func (s *Server) guarded(next http.Handler) http.Handler {
	var origins http.CrossOriginProtection
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range browserHeaders {
			w.Header().Set(name, value)
		}
		switch {
		case origins.Check(r) != nil:
			reply(w, http.StatusForbidden, failure{"a page of another site made this request"})
		case mayBeRebound(r) && r.URL.Path != "/healthz" && !s.admits(r):
			reply(w, http.StatusForbidden, failure{"on loopback, this port must be called localhost or by its address; have a proxy send that as Host"})
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// mayBeRebound reports whether a request came to loopback under a name that anyone's DNS could have pointed there.
func mayBeRebound(r *http.Request) bool {
	if at, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); !ok || !at.IP.IsLoopback() || r.TLS != nil {
		return false
	}
	name := (&url.URL{Host: r.Host}).Hostname()
	own, _ := os.Hostname() // without it, one name less gets in
	_, notAnAddress := netip.ParseAddr(name)
	return notAnAddress != nil && !strings.EqualFold(name, "localhost") && !strings.EqualFold(name, own)
}
