package engine

import (
	"context"
	"fmt"
	"path"
	"strings"

	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// AsRoot returns a request of the operator, who may do everything.
func (*Engine) AsRoot(ctx context.Context) *namespace.Request {
	return &namespace.Request{Op: catalog.Op{Ctx: ctx}}
}

// Resolve returns the object at a path such as /pool/a/b or /VOLUME/a/b. It follows no symlink.
func (e *Engine) Resolve(ctx context.Context, at string) (*catalog.Record, error) {
	name, below, _ := strings.Cut(path.Clean("/" + at)[1:], "/")
	exports, err := e.Volumes.List()
	if err != nil {
		return nil, err
	}
	v := exports.Named(name)
	if v == nil || v.Kind != "" {
		if err := e.Volumes.Doubt(); err != nil {
			return nil, fmt.Errorf("%s: %w", safetext.Name(at), err)
		}
		return nil, fmt.Errorf("%s is not in the pool; its paths look like /%s/a/b, and `nfsq volume ls` lists the other volumes",
			safetext.Name(at), catalog.RootName)
	}
	r, err := e.FS.Walk(e.AsRoot(ctx), v.Root, below)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", safetext.Name(at), err)
	}
	return r, nil
}

// AdoptionSetting names the pool's list of adoptions.
const AdoptionSetting = "adoptions"

// BeingAdopted reports whether a directory is the top of a tree that an adoption builds out of clients' sight.
func (e *Engine) BeingAdopted(dir xref.Ref) (bool, error) {
	var adoptions []struct{ Tree, Links xref.Ref }
	err := e.Pool.Config().Setting(AdoptionSetting, &adoptions)
	for _, a := range adoptions {
		if dir == a.Tree || dir == a.Links {
			return true, nil
		}
	}
	return false, err
}

// These end the walk up a tree that is very deep, or that damage has given a loop. Jobs list thousands of paths.
const (
	maxShownDepth  = 256
	maxShownLength = 4096
)

// PathOf returns the last path that an object was given, for people. What is out of reach shows as a number.
func (e *Engine) PathOf(ctx context.Context, r *catalog.Record) string {
	at := "/" + r.Name
	for depth := 0; r.Parent != r.Ref; depth++ {
		above := r.Parent
		if c, err := e.Catalogs.Get(above.Home()); err != nil || !c.Up() || depth == maxShownDepth || len(at) > maxShownLength {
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
