package namespace

import (
	"math"
	"syscall"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/xref"
)

// MaxFileSize is the largest size of a file. A partition's own limit may be lower.
const MaxFileSize = math.MaxInt64

// Field is a set of attributes.
type Field uint16

// The attributes that can be set. A time is set to the given one or to now, not both.
const (
	Mode Field = 1 << iota
	UID
	GID
	Size
	Atime
	Mtime
	AtimeNow
	MtimeNow
	// Guard sets nothing. It has the change refused with ErrChanged unless the ctime is Attrs.Ctime.
	Guard
)

// Attrs are new values for some attributes.
type Attrs struct {
	Set   Field        `cbor:"set"`
	Mode  uint32       `cbor:"mode"`
	UID   uint32       `cbor:"uid"`
	GID   uint32       `cbor:"gid"`
	Size  uint64       `cbor:"size"`
	Atime catalog.Time `cbor:"atime"`
	Mtime catalog.Time `cbor:"mtime"`
	Ctime catalog.Time `cbor:"ctime"`
}

func (a Attrs) has(f Field) bool { return a.Set&f != 0 }

// ErrChanged refuses a guarded change.
const ErrChanged = syscall.ECANCELED

// SetAttr changes an object's attributes.
func (fs *FS) SetAttr(req *Request, ref xref.Ref, a Attrs) (effect catalog.Effect, err error) {
	if _, done, err := fs.resent(req, ref); done || err != nil {
		return effect, err
	}
	effect, err = fs.setAttr(req, ref, a)
	return fs.certain(effect), req.settled(err)
}

func (fs *FS) setAttr(req *Request, ref xref.Ref, a Attrs) (effect catalog.Effect, err error) {
	c, err := fs.home(req, ref)
	if err != nil {
		return effect, err
	}
	if c.Far() {
		return relay(fs, req, setAttrAtOwner, c.ID, attrChange{ref, a})
	}
	r, err := fs.object(req, ref)
	if err == nil && a.has(Guard) {
		r, err = fs.current(req, r)
	}
	if err == nil { // a refusal need not wait for the file's bytes
		err = checkAttrs(req.Identity, r, a)
	}
	if err != nil {
		return effect, err
	}
	if r.Kind == xref.Symlink {
		a.Set &^= Mode // a symlink's mode means nothing, and stays
	}
	if a.has(Mode | UID | GID) {
		resume, err := fs.quiesce(req, c, r)
		if err != nil {
			return effect, err
		}
		defer resume()
	}
	change := func() error {
		return c.Update(&req.Op, func(tx *catalog.Txn) error {
			old, err := tx.Record(ref)
			if err != nil {
				return err
			}
			effect = catalog.Effect{Before: old, After: old}
			if req.Request != 0 && fs.pool.Team() != nil {
				if _, done := tx.Resent(); done { // by a relayed call whose answer was lost
					return nil
				}
			}
			if err := checkAttrs(req.Identity, old, a); err != nil {
				return err
			}
			if a.Set&^Guard != 0 {
				effect.After = withAttrs(req.Identity, old, a, tx.Now())
				tx.Put(old, effect.After)
				tx.Acknowledge(ref)
			}
			return nil
		})
	}
	if r.Kind == xref.File && a.has(Size|Mtime|MtimeNow) {
		emptying := a.has(Size) && a.Size == 0 && r.Size > 0
		if r.Writing != 0 && !emptying {
			err = req.reachBytes(r)
		}
		if err == nil {
			err = fs.content.WithRoom(&req.Op, r.Holding.In, func() error {
				return fs.content.Exclusively(&req.Op, ref, emptying, func() error {
					if a.has(Size) {
						if err := fs.content.Book(&req.Op, ref, a.Size); err != nil {
							return err
						}
					}
					return change()
				})
			})
		}
	} else {
		err = change()
	}
	if err != nil {
		effect.After = effect.Before
	}
	return effect, err
}

// quiesce waits for the changes that were permitted under an object's present mode, owner and group, and holds off new ones.
func (fs *FS) quiesce(req *Request, home *catalog.Catalog, r *Record) (resume func(), err error) {
	if r.Kind == xref.Directory {
		return home.Quiesce(&req.Op, r.Ref)
	}
	held, err := fs.writers.Lock(req.Ctx, r.Ref)
	return held.Unlock, err
}

func checkAttrs(id access.Identity, r *Record, a Attrs) error {
	switch {
	case r == nil:
		return syscall.ESTALE
	case a.has(Guard) && a.Ctime != r.Ctime:
		return ErrChanged
	case a.has(Size) && r.Kind == xref.Directory:
		return syscall.EISDIR
	case a.has(Size) && r.Kind != xref.File:
		return syscall.EINVAL
	case a.has(Mode|UID|GID|Atime|Mtime) && !owns(id, r),
		a.has(UID) && a.UID != r.UID && id.UID != 0,
		a.has(GID) && a.GID != r.GID && !mayUseGroup(id, a.GID):
		return syscall.EPERM
	case a.has(Size|AtimeNow|MtimeNow) && !mayWrite(id, r):
		return syscall.EACCES
	case a.has(Size) && a.Size > MaxFileSize:
		return syscall.EFBIG
	}
	return nil
}

func withAttrs(id access.Identity, old *Record, a Attrs, now catalog.Time) *Record {
	r := old.Clone()
	r.Ctime, r.Exclusive, r.Verifier = now, false, 0
	if a.has(Size) && id.UID != 0 || a.has(UID|GID) && r.Kind != xref.Directory {
		r.Mode = withoutPrivileges(id, r)
	}
	if a.has(Size) { // even to the size that it has: `: > stamp` must move the mtime
		content.Resize(r, a.Size)
		r.Mtime = now
	}
	if a.has(UID) {
		r.UID = a.UID
	}
	if a.has(GID) {
		r.GID = a.GID
	}
	if a.has(Mode) {
		if r.Mode = a.Mode & modeBits; !mayUseGroup(id, r.GID) {
			r.Mode &^= setgid
		}
	}
	a.setTimes(r, now)
	return r
}

func (a Attrs) setTimes(r *Record, now catalog.Time) {
	if a.has(Atime) {
		r.Atime = a.Atime
	} else if a.has(AtimeNow) {
		r.Atime = now
	}
	if a.has(Mtime) {
		r.Mtime = a.Mtime
	} else if a.has(MtimeNow) {
		r.Mtime = now
	}
}
