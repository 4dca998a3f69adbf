package control

import (
	"net/netip"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/handle"
	"nfsquared/internal/namespace"
)

// Linux leaves unset the stamp of a name whose directory changed during its lookup. Now and then
// what lies there passes for valid, and an old control file is opened again. The gateway can tell:
// the client asks for access to the control directory, and then for the file's attributes, with
// no lookup between. If the file will not do it is called stale, and the client looks it up after all.

// use is how far a control file is from what its lookup found.
type use int

const (
	untouched use = iota
	emptied
	written
)

// entry is a client's way into a control directory, until it looks something up there.
type entry struct {
	client netip.Addr
	dir    handle.Target
}

// Enter notes that a client has asked for access to a target.
func (f *Files) Enter(req *namespace.Request, t handle.Target) {
	if IsDir(t) {
		f.entered.Put(entry{req.Client, t}, true)
	}
}

func (f *Files) suspects(req *namespace.Request, opened file) bool {
	entered, _ := f.entered.Get(entry{req.Client, opened.found.Target})
	return entered
}

// Revalidate is for a client that asks for a target's attributes. It refuses a file that is out of date and about to be reused.
func (f *Files) Revalidate(req *namespace.Request, t handle.Target) error {
	opened, ok := f.opened.Get(t)
	switch {
	case !ok || opened.use == emptied || !f.suspects(req, opened):
		return nil
	case opened.use == written:
		return syscall.ESTALE
	case req.NoWait:
		return catalog.ErrWouldWait
	}
	again, err := f.Lookup(req, opened.found.Target, opened.found.Name)
	if passes(err) {
		f.Enter(req, opened.found.Target)
		return err
	}
	if now, _ := f.opened.Get(again); err != nil || again.Ref != t.Ref || now.text != opened.text || now.reader != opened.reader {
		return syscall.ESTALE
	}
	return nil
}
