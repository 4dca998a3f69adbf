package engine

import (
	"context"
	"fmt"
	"path"
	"strings"

	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/safetext"
)

// AsRoot returns a request of the operator, who may do everything.
func (*Engine) AsRoot(ctx context.Context) *namespace.Request {
	return &namespace.Request{Op: catalog.Op{Ctx: ctx}}
}

// Resolve returns the object at a path such as /pool/a/b. It follows no symlink.
func (e *Engine) Resolve(ctx context.Context, at string) (*catalog.Record, error) {
	export, below, _ := strings.Cut(path.Clean("/" + at)[1:], "/")
	if export != catalog.RootName {
		return nil, fmt.Errorf("%s is not in the pool; its paths look like /%s/a/b", safetext.Name(at), catalog.RootName)
	}
	r, err := e.FS.Walk(e.AsRoot(ctx), catalog.Root, below)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", safetext.Name(at), err)
	}
	return r, nil
}
