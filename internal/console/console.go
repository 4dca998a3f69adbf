// Package console holds the web console: plain HTML, CSS and ES modules that call the admin API.
package console

import (
	"embed"
	"mime"
	"net/http"
	"path"
	"strings"
)

//go:embed web
var files embed.FS

// types does not come from the host's tables, since browsers refuse a module with the wrong type.
var types = map[string]string{".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

func send(w http.ResponseWriter, r *http.Request, name string) {
	content, err := files.ReadFile("web/" + name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", mime.FormatMediaType(types[path.Ext(name)], map[string]string{"charset": "utf-8"}))
	_, _ = w.Write(content) // the caller has gone
}

// Page serves the console's one page.
func Page() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { send(w, r, "index.html") })
}

// Assets serves what the page loads from /console/.
func Assets() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { send(w, r, strings.TrimPrefix(r.URL.Path, "/console/")) })
}
