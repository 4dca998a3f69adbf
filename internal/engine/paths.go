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

// maxShownDepth ends the walk up a tree that damage has given a loop.
const maxShownDepth = 256

// PathOf returns the last path that an object was given, for people. What is out of reach shows as a number.
func (e *Engine) PathOf(ctx context.Context, r *catalog.Record) string {
	at := "/" + r.Name
	for depth := 0; r.Parent != r.Ref; depth++ {
		above := r.Parent
		if c, err := e.Catalogs.Get(above.Home()); err != nil || !c.Up() || depth == maxShownDepth {
			r = nil
		} else {
			r, _ = e.Catalogs.Record(&catalog.Op{Ctx: ctx}, above)
		}
		if r == nil {
			return fmt.Sprintf("(directory %d)%s", above, at)
		}
		at = "/" + r.Name + at
	}
	return at
}
