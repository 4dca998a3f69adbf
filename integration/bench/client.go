package main

import (
	"errors"
	"fmt"
	"slices"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
	"nfsquared/xref"
)

// client is root's mount of an export, with no cache. Its methods here start a call, and check the reply when it comes.
type client struct {
	*conn
	root   nfs3.Handle
	ioSize int // of large reads and writes
	pages  pages
}

// file is named by its number, which also decides its content.
type file struct {
	number   int
	handle   nfs3.Handle
	verifier nfs3.Optional[nfs3.Verifier] // of the writes that wait for a commit
}

func mount(export lab.Export) (*client, error) {
	mounter, err := dial(export.Host, export.MountPort)
	if err != nil {
		return nil, err
	}
	defer mounter.close()
	c := &client{ioSize: mib}
	(&nfs3.MountArgs{Path: export.Path}).Encode(mounter.beginIn(nfs3.MountProgram, nfs3.MountProcMnt, func(d *xdr.Decoder) error {
		var res nfs3.MountRes
		res.Decode(d)
		c.root = slices.Clone(res.Handle)
		return nil
	}))
	if mounter.send(nil); mounter.wait(0) != nil {
		return nil, fmt.Errorf("cannot mount %s: %w", export.URL(), mounter.err)
	}
	if c.conn, err = dial(export.Host, export.NFSPort); err != nil {
		return nil, err
	}
	c.call(nfs3.ProcFsinfo, &nfs3.HandleArgs{Handle: c.root}, func(d *xdr.Decoder) error {
		var res nfs3.FsinfoRes
		for res.Decode(d); c.ioSize > max(page, int(min(res.ReadMax, res.WriteMax))); {
			c.ioSize /= 2
		}
		return nil
	})
	if c.wait(0) != nil {
		c.close()
	}
	return c, c.err
}

func (c *client) call(procedure uint32, args xdr.Encodable, then func(*xdr.Decoder) error) {
	args.Encode(c.begin(procedure, then))
	c.send(nil)
}

func created(then func(nfs3.Handle)) func(*xdr.Decoder) error {
	return func(d *xdr.Decoder) error {
		var res nfs3.CreateRes
		if res.Decode(d); !res.Handle.Set {
			return errors.New("the reply has no handle")
		}
		then(slices.Clone(res.Handle.Value))
		return nil
	}
}

// mkdir waits for its reply.
func (c *client) mkdir(parent nfs3.Handle, name string) (dir nfs3.Handle) {
	args := nfs3.MkdirArgs{Where: nfs3.DirOp{Dir: parent, Name: name}, Attr: nfs3.SetAttr{Mode: nfs3.Some[uint32](0o755)}}
	c.call(nfs3.ProcMkdir, &args, created(func(h nfs3.Handle) { dir = h }))
	c.fail(c.wait(0))
	return dir
}

// home returns the catalog of an object in a pool.
func (c *client) home(object nfs3.Handle) (id xref.CatalogID) {
	c.call(nfs3.ProcLookup, &nfs3.DirOp{Dir: object, Name: "."}, func(d *xdr.Decoder) error {
		var res nfs3.LookupRes
		res.Decode(d)
		id = xref.Ref(res.Attr.Value.FileID).Home()
		return nil
	})
	c.fail(c.wait(0))
	return id
}

// find is a lookup that waits for its reply.
func (c *client) find(dir nfs3.Handle, name string) (found nfs3.Handle) {
	c.call(nfs3.ProcLookup, &nfs3.DirOp{Dir: dir, Name: name}, func(d *xdr.Decoder) error {
		var res nfs3.LookupRes
		res.Decode(d)
		found = slices.Clone(res.Handle)
		return nil
	})
	c.fail(c.wait(0))
	return found
}

// create makes a file, and if it is to be filled writes one stable page to it.
func (c *client) create(dir nfs3.Handle, f *file, fill bool) {
	args := nfs3.CreateArgs{
		Where: nfs3.DirOp{Dir: dir, Name: fileName(f.number)}, Mode: nfs3.Guarded, Attr: nfs3.SetAttr{Mode: nfs3.Some[uint32](0o644)},
	}
	c.call(nfs3.ProcCreate, &args, created(func(h nfs3.Handle) {
		if f.handle = h; fill {
			c.write(f, 0, c.pages.of(f.number, 0, page), nfs3.FileSync)
		}
	}))
}

func (c *client) lookup(dir nfs3.Handle, number int) {
	c.call(nfs3.ProcLookup, &nfs3.DirOp{Dir: dir, Name: fileName(number)}, nil)
}

func (c *client) rename(from, to nfs3.Handle, number int) {
	name := fileName(number)
	c.call(nfs3.ProcRename, &nfs3.RenameArgs{From: nfs3.DirOp{Dir: from, Name: name}, To: nfs3.DirOp{Dir: to, Name: name}}, nil)
}

func (c *client) remove(dir nfs3.Handle, number int) {
	c.call(nfs3.ProcRemove, &nfs3.DirOp{Dir: dir, Name: fileName(number)}, nil)
}

func (c *client) write(f *file, offset int, data []byte, how nfs3.Stability) {
	args := nfs3.WriteArgs{Handle: f.handle, Offset: uint64(offset), Stable: how, Data: data}
	args.EncodeHead(c.begin(nfs3.ProcWrite, func(d *xdr.Decoder) error {
		var res nfs3.WriteRes
		if res.Decode(d); int(res.Count) != len(data) || res.Committed < how {
			return fmt.Errorf("it took %d of %d bytes, with stability %d for %d", res.Count, len(data), res.Committed, how)
		}
		return f.checkVerifier(res.Verifier)
	}))
	c.send(data)
}

func (c *client) commit(f *file) {
	c.call(nfs3.ProcCommit, &nfs3.CommitArgs{Handle: f.handle}, func(d *xdr.Decoder) error {
		var res nfs3.CommitRes
		res.Decode(d)
		return f.checkVerifier(res.Verifier)
	})
}

func (f *file) checkVerifier(v nfs3.Verifier) error {
	if f.verifier.Set && f.verifier.Value != v {
		return errors.New("the verifier changed")
	}
	f.verifier = nfs3.Some(v)
	return nil
}

// read checks the bytes, and hands them to use unless that is nil.
func (c *client) read(f *file, offset, size int, use func([]byte)) {
	c.call(nfs3.ProcRead, &nfs3.ReadArgs{Handle: f.handle, Offset: uint64(offset), Count: uint32(size)}, func(d *xdr.Decoder) error {
		var res nfs3.ReadRes
		if res.Decode(d); len(res.Data) != size {
			return fmt.Errorf("it gave %d of %d bytes", len(res.Data), size)
		}
		err := checkPages(res.Data, f.number, offset)
		if err == nil && use != nil {
			use(res.Data)
		}
		return err
	})
}

// list reads a directory with READDIRPLUS, and expects so many files in it.
func (c *client) list(dir nfs3.Handle, files int) {
	const replySize = 32 << 10
	args, listed := nfs3.ReaddirplusArgs{Dir: dir, DirCount: replySize, MaxCount: replySize}, 0
	var next func(*xdr.Decoder) error
	next = func(d *xdr.Decoder) error {
		count, eof := skimListing(d, &args)
		switch listed += count; {
		case !eof && listed <= files:
			c.call(nfs3.ProcReaddirplus, &args, next)
		case listed != files:
			return fmt.Errorf("it lists %d files of %d", listed, files)
		}
		return nil
	}
	c.call(nfs3.ProcReaddirplus, &args, next)
}

// skimListing counts the files in a result without allocating, and sets args to go on after them.
func skimListing(d *xdr.Decoder, args *nfs3.ReaddirplusArgs) (files int, eof bool) {
	skipAttr := func() {
		if d.Bool() {
			d.Fixed(nfs3.AttrSize)
		}
	}
	d.Uint32() // the status
	skipAttr()
	copy(args.Verifier[:], d.Fixed(len(args.Verifier)))
	for d.Bool() {
		d.Uint64() // the file id
		if name := d.Opaque(nfs3.MaxString); len(name) > 0 && name[0] == 'f' {
			files++
		}
		args.Cookie = d.Uint64()
		if skipAttr(); d.Bool() {
			d.Opaque(nfs3.MaxHandle)
		}
	}
	return files, d.Bool()
}
