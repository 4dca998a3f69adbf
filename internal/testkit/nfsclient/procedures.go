package nfsclient

import (
	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
)

type decodable[R any] interface {
	*R
	xdr.Decodable
}

func nfs[R any, P decodable[R]](c *Client, procedure uint32, args xdr.Encodable) (result R) {
	c.send(nfs3.Program, procedure, args, P(&result))
	return result
}

func in(dir nfs3.Handle, name string) nfs3.DirOp { return nfs3.DirOp{Dir: dir, Name: name} }

// Null does nothing.
func (c *Client) Null() { c.send(nfs3.Program, nfs3.ProcNull, nil, nil) }

// Getattr returns an object's attributes.
func (c *Client) Getattr(h nfs3.Handle) nfs3.GetattrRes {
	return nfs[nfs3.GetattrRes](c, nfs3.ProcGetattr, &nfs3.HandleArgs{Handle: h})
}

// Setattr changes an object's attributes.
func (c *Client) Setattr(h nfs3.Handle, attr nfs3.SetAttr) nfs3.WccRes {
	return nfs[nfs3.WccRes](c, nfs3.ProcSetattr, &nfs3.SetattrArgs{Handle: h, Attr: attr})
}

// SetattrIf is Setattr, guarded by a ctime.
func (c *Client) SetattrIf(h nfs3.Handle, attr nfs3.SetAttr, ctime nfs3.Time) nfs3.WccRes {
	return nfs[nfs3.WccRes](c, nfs3.ProcSetattr, &nfs3.SetattrArgs{Handle: h, Attr: attr, Guard: nfs3.Some(ctime)})
}

// Lookup returns what a name refers to.
func (c *Client) Lookup(dir nfs3.Handle, name string) nfs3.LookupRes {
	return nfs[nfs3.LookupRes](c, nfs3.ProcLookup, new(in(dir, name)))
}

// Access asks which of some rights the caller has.
func (c *Client) Access(h nfs3.Handle, rights uint32) nfs3.AccessRes {
	return nfs[nfs3.AccessRes](c, nfs3.ProcAccess, &nfs3.AccessArgs{Handle: h, Access: rights})
}

// Readlink returns a symlink's target.
func (c *Client) Readlink(h nfs3.Handle) nfs3.ReadlinkRes {
	return nfs[nfs3.ReadlinkRes](c, nfs3.ProcReadlink, &nfs3.HandleArgs{Handle: h})
}

// Read returns bytes of a file.
func (c *Client) Read(h nfs3.Handle, offset uint64, count uint32) nfs3.ReadRes {
	return nfs[nfs3.ReadRes](c, nfs3.ProcRead, &nfs3.ReadArgs{Handle: h, Offset: offset, Count: count})
}

// Write stores bytes in a file.
func (c *Client) Write(h nfs3.Handle, offset uint64, data []byte, how nfs3.Stability) nfs3.WriteRes {
	return nfs[nfs3.WriteRes](c, nfs3.ProcWrite, &nfs3.WriteArgs{Handle: h, Offset: offset, Stable: how, Data: data})
}

// Create makes a file, in the mode Unchecked or Guarded.
func (c *Client) Create(dir nfs3.Handle, name string, mode nfs3.CreateMode, attr nfs3.SetAttr) nfs3.CreateRes {
	return nfs[nfs3.CreateRes](c, nfs3.ProcCreate, &nfs3.CreateArgs{Where: in(dir, name), Mode: mode, Attr: attr})
}

// CreateExclusive makes a file in the mode Exclusive.
func (c *Client) CreateExclusive(dir nfs3.Handle, name string, verifier nfs3.Verifier) nfs3.CreateRes {
	return nfs[nfs3.CreateRes](c, nfs3.ProcCreate, &nfs3.CreateArgs{Where: in(dir, name), Mode: nfs3.Exclusive, Verifier: verifier})
}

// Mkdir makes a directory.
func (c *Client) Mkdir(dir nfs3.Handle, name string, attr nfs3.SetAttr) nfs3.CreateRes {
	return nfs[nfs3.CreateRes](c, nfs3.ProcMkdir, &nfs3.MkdirArgs{Where: in(dir, name), Attr: attr})
}

// Symlink makes a symlink.
func (c *Client) Symlink(dir nfs3.Handle, name, target string) nfs3.CreateRes {
	return nfs[nfs3.CreateRes](c, nfs3.ProcSymlink, &nfs3.SymlinkArgs{Where: in(dir, name), Target: target})
}

// Mknod makes a special file.
func (c *Client) Mknod(dir nfs3.Handle, name string, kind nfs3.FileType, attr nfs3.SetAttr, device nfs3.Device) nfs3.CreateRes {
	return nfs[nfs3.CreateRes](c, nfs3.ProcMknod, &nfs3.MknodArgs{Where: in(dir, name), Type: kind, Attr: attr, Device: device})
}

// Remove takes away a name of anything but a directory.
func (c *Client) Remove(dir nfs3.Handle, name string) nfs3.WccRes {
	return nfs[nfs3.WccRes](c, nfs3.ProcRemove, new(in(dir, name)))
}

// Rmdir removes a directory.
func (c *Client) Rmdir(dir nfs3.Handle, name string) nfs3.WccRes {
	return nfs[nfs3.WccRes](c, nfs3.ProcRmdir, new(in(dir, name)))
}

// Rename moves a name.
func (c *Client) Rename(fromDir nfs3.Handle, from string, toDir nfs3.Handle, to string) nfs3.RenameRes {
	return nfs[nfs3.RenameRes](c, nfs3.ProcRename, &nfs3.RenameArgs{From: in(fromDir, from), To: in(toDir, to)})
}

// Link gives an object another name.
func (c *Client) Link(h, dir nfs3.Handle, name string) nfs3.LinkRes {
	return nfs[nfs3.LinkRes](c, nfs3.ProcLink, &nfs3.LinkArgs{Handle: h, Link: in(dir, name)})
}

// Readdir returns a page of a directory.
func (c *Client) Readdir(args nfs3.ReaddirArgs) nfs3.ReaddirRes {
	return nfs[nfs3.ReaddirRes](c, nfs3.ProcReaddir, &args)
}

// Readdirplus returns a page of a directory, with attributes and handles.
func (c *Client) Readdirplus(args nfs3.ReaddirplusArgs) nfs3.ReaddirplusRes {
	return nfs[nfs3.ReaddirplusRes](c, nfs3.ProcReaddirplus, &args)
}

// List returns a whole directory, dots included, read by READDIRPLUS in pages of count bytes.
func (c *Client) List(dir nfs3.Handle, count uint32) (entries []nfs3.EntryPlus, status nfs3.Status) {
	for args := (nfs3.ReaddirplusArgs{Dir: dir, DirCount: count, MaxCount: count}); ; {
		page := c.Readdirplus(args)
		if entries = append(entries, page.Entries...); page.Status != nfs3.OK || page.EOF {
			return entries, page.Status
		}
		if len(page.Entries) == 0 {
			c.t.Errorf("READDIRPLUS gave neither entries nor eof after cookie %d", args.Cookie)
			return entries, NoReply
		}
		args.Cookie, args.Verifier = entries[len(entries)-1].Cookie, page.Verifier
	}
}

// Fsstat returns the file system's space.
func (c *Client) Fsstat(h nfs3.Handle) nfs3.FsstatRes {
	return nfs[nfs3.FsstatRes](c, nfs3.ProcFsstat, &nfs3.HandleArgs{Handle: h})
}

// Fsinfo returns the server's limits.
func (c *Client) Fsinfo(h nfs3.Handle) nfs3.FsinfoRes {
	return nfs[nfs3.FsinfoRes](c, nfs3.ProcFsinfo, &nfs3.HandleArgs{Handle: h})
}

// Pathconf returns the limits on names and links.
func (c *Client) Pathconf(h nfs3.Handle) nfs3.PathconfRes {
	return nfs[nfs3.PathconfRes](c, nfs3.ProcPathconf, &nfs3.HandleArgs{Handle: h})
}

// Commit makes all of a file's writes durable.
func (c *Client) Commit(h nfs3.Handle) nfs3.CommitRes {
	return nfs[nfs3.CommitRes](c, nfs3.ProcCommit, &nfs3.CommitArgs{Handle: h})
}

// Mount returns the handle of a path.
func (c *Client) Mount(path string) (result nfs3.MountRes) {
	c.send(nfs3.MountProgram, nfs3.MountProcMnt, &nfs3.MountArgs{Path: path}, &result)
	return result
}

// Unmount says that a path is no longer mounted.
func (c *Client) Unmount(path string) {
	c.send(nfs3.MountProgram, nfs3.MountProcUmnt, &nfs3.MountArgs{Path: path}, nil)
}

// UnmountAll says that this host has nothing mounted.
func (c *Client) UnmountAll() { c.send(nfs3.MountProgram, nfs3.MountProcUmntAll, nil, nil) }

// Mounts returns who has mounted what.
func (c *Client) Mounts() []nfs3.Mount {
	var result nfs3.DumpRes
	c.send(nfs3.MountProgram, nfs3.MountProcDump, nil, &result)
	return result.Mounts
}

// Exports returns what can be mounted.
func (c *Client) Exports() []nfs3.Export {
	var result nfs3.ExportRes
	c.send(nfs3.MountProgram, nfs3.MountProcExport, nil, &result)
	return result.Exports
}
