package control

import (
	"encoding/json"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"nfsquared/internal/admin"
	"nfsquared/internal/cache"
	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/handle"
	"nfsquared/internal/namespace"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// Files serves the control directories of a pool. Refusals are syscall.Errno. It is safe for concurrent use.
type Files struct {
	engine *engine.Engine
	admin  atomic.Pointer[admin.Server]
	serial atomic.Uint32
	opened *cache.Cache[handle.Target, file] // one that has dropped out is stale

	entered *cache.Cache[entry, bool]

	logging sync.Mutex // one change of a log at a time
	logs    *cache.Cache[logKey, []Outcome]
}

// file is a control file as one lookup found it, and as it was written since.
type file struct {
	attrs  catalog.Record
	text   string
	found  Entry // its name, and the control directory that has it
	use    use
	path   safetext.Name // of the object that it is about
	reader uint32        // who looked it up
}

// New returns the control files of a pool. They are out of reach until Use.
func New(e *engine.Engine) *Files {
	f := &Files{
		engine:  e,
		opened:  cache.New(16<<20, func(_ handle.Target, f file) int { return 512 + len(f.text) + len(f.path) }),
		entered: cache.New(1<<20, func(entry, bool) int { return 96 }),
		logs:    cache.New(4<<20, func(_ logKey, log []Outcome) int { return logCost(log) }),
	}
	f.serial.Store(rand.Uint32()) // so that a handle of an earlier run is stale
	return f
}

// Use gives the files the server that answers for them.
func (f *Files) Use(s *admin.Server) { f.admin.Store(s) }

// Stat returns the attributes of any target.
func (f *Files) Stat(req *namespace.Request, t handle.Target) (*catalog.Record, error) {
	if !kindOf(t).isDir() {
		opened, ok := f.opened.Get(t)
		if !ok {
			return nil, syscall.ESTALE
		}
		opened.attrs.Size = uint64(len(opened.text))
		return &opened.attrs, nil
	}
	dir, err := f.engine.FS.Stat(req, t.Ref)
	if err != nil || t.Kind == 0 {
		return dir, err
	}
	search := dir.Mode & 0o111
	return attrsOf(t, xref.Directory, search|search<<2, dir), nil
}

func attrsOf(t handle.Target, kind xref.Kind, mode uint32, about *catalog.Record) *catalog.Record {
	r := catalog.NewRecord(xref.Ref(FileID(t)), kind, mode)
	r.UID, r.GID, r.Holding.In = about.UID, about.GID, about.Within()
	r.Nlink = 1 // which tells find not to count on it
	return r
}

// Lookup returns what a name in a control directory refers to. It takes what a lookup in the real one does.
func (f *Files) Lookup(req *namespace.Request, in handle.Target, name string) (handle.Target, error) {
	k := kindOf(in)
	if !k.isDir() {
		return in, syscall.ENOTDIR
	}
	f.entered.Delete(entry{req.Client, in})
	found := Entry{strings.Clone(name), in}
	dir, _, err := f.engine.FS.Lookup(req, in.Ref, ".")
	if err != nil {
		return in, err
	}
	entries := Entries(in)
	if i := slices.IndexFunc(entries, func(e Entry) bool { return e.Name == name }); i >= 0 {
		if kindOf(entries[i].Target).isDir() {
			return entries[i].Target, nil
		}
		return f.open(req, kindOf(entries[i].Target), found, dir, "")
	}
	if k.plain() == top {
		return in, syscall.ENOENT
	}
	of, about, path := whereFile, dir, f.engine.PathOf(req.Ctx, dir)
	if name != Name {
		if about, _, err = f.engine.FS.Lookup(req, in.Ref, name); err != nil {
			return in, err
		}
		path += "/" + name
	}
	switch k.plain() {
	case allocsDir:
		of = allocsFile
	case layoutDir:
		if of = layoutFile; about.Kind != xref.File && about.Kind != xref.Directory {
			return in, syscall.EINVAL
		}
	}
	return f.open(req, of|k&inJSON, found, about, safetext.Name(path))
}

// report is what a control file tells.
type report interface{ Text() string }

func (f *Files) open(req *namespace.Request, k kind, found Entry, about *catalog.Record, path safetext.Name) (t handle.Target, err error) {
	server := f.admin.Load()
	if server == nil {
		return t, pool.ErrDown
	}
	var told report
	mode := uint32(0o444)
	switch k.plain() {
	case allocFile:
		told, err = server.AllocationOf(req, about, false)
		mode |= about.Mode & 0o222
	case allocsFile:
		told, err = server.AllocationOf(req, about, false)
	case treeFile:
		told, err = server.AllocationOf(req, about, true)
	case logFile:
		told = f.log(req, about.Ref)
	case whereFile:
		told, err = server.Locate(req.Ctx, about, path)
	default:
		told, err = server.LayoutOf(req.Ctx, about, path)
		mode |= 0o200
	}
	if err != nil {
		return t, err
	}
	t = handle.Target{Ref: about.Ref, Kind: uint8(k), Serial: f.serial.Add(1)}
	opened := file{attrs: *attrsOf(t, xref.File, mode, about), found: found, path: path, reader: req.UID}
	if k&inJSON == 0 {
		opened.text = told.Text()
	} else {
		encoded, err := json.Marshal(told)
		if err != nil {
			return t, err
		}
		opened.text = string(encoded) + "\n"
	}
	f.opened.Put(t, opened)
	return t, nil
}

func (f *Files) file(t handle.Target) (file, error) {
	if kindOf(t).isDir() {
		return file{}, syscall.EISDIR
	}
	opened, ok := f.opened.Get(t)
	if !ok {
		return opened, syscall.ESTALE
	}
	return opened, nil
}

// Text returns all of a control file.
func (f *Files) Text(req *namespace.Request, t handle.Target) (string, error) {
	opened, err := f.file(t)
	if err == nil && kindOf(t).plain() == logFile && opened.reader != req.UID {
		return "", syscall.EACCES
	}
	return opened.text, err
}

// writable returns a file that takes requests.
func (f *Files) writable(t handle.Target) (file, error) {
	opened, err := f.file(t)
	if k := kindOf(t).plain(); err == nil && k != allocFile && k != layoutFile {
		err = syscall.EACCES
	}
	return opened, err
}

func (f *Files) store(t handle.Target, opened file, text string, how use) {
	now := catalog.Now()
	opened.text, opened.use, opened.attrs.Mtime, opened.attrs.Ctime = text, how, now, now
	f.opened.Put(t, opened)
}

// SetAttr allows what comes with opening a file to write it. Only emptying it has an effect, and only on its text.
func (f *Files) SetAttr(req *namespace.Request, t handle.Target, a namespace.Attrs) error {
	opened, err := f.writable(t)
	switch {
	case err != nil:
		return err
	case !namespace.Permits(req.Identity, &opened.attrs, namespace.Write):
		return syscall.EACCES
	case a.Set&(namespace.Mode|namespace.UID|namespace.GID) != 0 || a.Size != 0:
		return syscall.EPERM
	case opened.use == emptied && a.Set&(namespace.Size|namespace.MtimeNow) != 0 && f.suspects(req, opened):
		return syscall.ESTALE // a second writer, which is to get a file of its own
	case a.Set&namespace.Size != 0:
		f.store(t, opened, "", emptied)
	}
	return nil
}
