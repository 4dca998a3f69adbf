package backend

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"

	"nfsquared/internal/nfs3"
)

const (
	minPage = 4 << 10 // go-nfs refuses less
	maxPage = 64 << 10

	// maxRemembered bounds the memory that lets a listing start over.
	maxRemembered = 1 << 18
	// maxFruitlessRestarts bounds the restarts in a row that find nothing new.
	maxFruitlessRestarts = 8
)

// listing is a position in a directory.
type listing struct {
	dir      string
	plus     bool    // use READDIRPLUS
	addr     Address // where the cookie is from
	cookie   uint64
	verifier nfs3.Verifier
	eof      bool

	// A server may refuse a cookie once the directory has changed. The listing
	// then starts over, and skips the names whose hashes are in seen.
	seen      map[uint64]struct{}
	forgetful bool // seen is incomplete
	fruitless int
}

// dirEntry is an Entry whose attributes may be missing.
type dirEntry struct {
	name string
	attr nfs3.Optional[nfs3.Attr]
}

// List implements Store.
func (st *store) List(ctx context.Context, dir string, each func(Entry) error) error {
	return st.walk(ctx, &listing{dir: dir, plus: true}, func(e dirEntry) error {
		if e.attr.Set {
			return each(Entry{e.name, e.attr.Value})
		}
		attr, err := st.Stat(ctx, joinPath(dir, e.name))
		if errors.Is(err, nfs3.ErrNoEnt) {
			return nil // removed meanwhile
		}
		if err != nil {
			return err
		}
		return each(Entry{e.name, attr})
	})
}

// Names implements Store.
func (st *store) Names(ctx context.Context, dir string) ([]string, error) {
	var names []string
	err := st.walk(ctx, &listing{dir: dir}, func(e dirEntry) error {
		names = append(names, e.name)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return names, nil
}

func (st *store) walk(ctx context.Context, l *listing, each func(dirEntry) error) error {
	l.seen = map[uint64]struct{}{}
	for !l.eof {
		var page []dirEntry
		err := st.run(ctx, "list", l.dir, func(o *op) (err error) {
			page, err = l.nextPage(o)
			return err
		})
		if err != nil {
			return err
		}
		for _, e := range page {
			if !l.isNew(e.name) {
				continue
			}
			if err := each(e); err != nil {
				return err
			}
		}
	}
	return nil
}

var nameSeed = maphash.MakeSeed()

func (l *listing) isNew(name string) bool {
	hash := maphash.String(nameSeed, name)
	if _, ok := l.seen[hash]; ok {
		return false
	}
	if l.forgetful = len(l.seen) == maxRemembered; !l.forgetful {
		l.seen[hash] = struct{}{}
	}
	l.fruitless = 0
	return true
}

// nextPage reads on, or prepares to read again in a way that will work.
func (l *listing) nextPage(o *op) ([]dirEntry, error) {
	if addr := o.session.link.addr; addr != l.addr {
		l.addr = addr
		if l.cookie != 0 { // it may mean something else here
			return nil, l.restart()
		}
	}
	page, err := l.readPage(o)
	switch {
	case l.plus && errors.Is(err, nfs3.ErrNotSupp):
		l.plus = false
		return nil, nil
	case errors.Is(err, nfs3.ErrBadCookie):
		return nil, l.restart()
	}
	return page, err
}

func (l *listing) restart() error {
	if l.fruitless++; l.forgetful || l.fruitless > maxFruitlessRestarts {
		return fmt.Errorf("%w: the server lost our place; list it again", nfs3.ErrBadCookie)
	}
	l.cookie, l.verifier = 0, nfs3.Verifier{}
	return nil
}

// readPage makes one READDIR or READDIRPLUS call, and moves past its entries.
func (l *listing) readPage(o *op) ([]dirEntry, error) {
	dir, err := o.resolve(l.dir)
	if err != nil {
		return nil, err
	}
	asked := o.client.handles.now()
	res, err := l.request(o, dir)
	if err != nil {
		return nil, goneIsStale(err)
	}
	cookie := l.cookie
	page := make([]dirEntry, 0, len(res.Entries))
	for _, e := range res.Entries {
		cookie = e.Cookie
		if e.Name == "." || e.Name == ".." {
			continue
		}
		if !validName(e.Name) {
			return nil, misbehaved("lists the impossible name %q", e.Name)
		}
		if e.Handle.Set {
			o.client.handles.put(o.session, joinPath(l.dir, e.Name), e.Handle.Value, asked)
		}
		page = append(page, dirEntry{e.Name, e.Attr})
	}
	if !res.EOF && cookie == l.cookie {
		return nil, misbehaved("does not move on in the directory")
	}
	l.cookie, l.verifier, l.eof = cookie, res.Verifier, res.EOF
	return page, nil
}

// request returns the reply to either procedure in the form of READDIRPLUS.
func (l *listing) request(o *op, dir nfs3.Handle) (res nfs3.ReaddirplusRes, err error) {
	size := uint32(min(max(o.session.readMax, minPage), maxPage))
	if l.plus {
		args := nfs3.ReaddirplusArgs{Dir: dir, Cookie: l.cookie, Verifier: l.verifier, DirCount: size, MaxCount: size}
		err = o.callIn(dir, nfs3.ProcReaddirplus, &args, &res)
		return res, err
	}
	var plain nfs3.ReaddirRes
	args := nfs3.ReaddirArgs{Dir: dir, Cookie: l.cookie, Verifier: l.verifier, Count: size}
	err = o.callIn(dir, nfs3.ProcReaddir, &args, &plain)
	res.Verifier, res.EOF = plain.Verifier, plain.EOF
	for _, e := range plain.Entries {
		res.Entries = append(res.Entries, nfs3.EntryPlus{Name: e.Name, Cookie: e.Cookie})
	}
	return res, err
}

func joinPath(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}
