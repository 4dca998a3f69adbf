package gateway

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"nfsquared/internal/handle"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/xdr"
)

// sample is a well-formed call, and the type of its result.
type sample struct {
	program, procedure uint32
	args               []byte
	result             xdr.Decodable
}

// samples has a call of every procedure.
func samples(dir, file nfs3.Handle) (all []sample) {
	program := uint32(nfs3.Program)
	add := func(procedure uint32, args xdr.Encodable, result xdr.Decodable) {
		all = append(all, sample{program, procedure, encoded(args), result})
	}
	in := func(name string) nfs3.DirOp { return nfs3.DirOp{Dir: dir, Name: name} }
	none, object := nfsclient.Raw{}, &nfs3.HandleArgs{Handle: file}
	attr := ownedBy(alice, 0o644)
	attr.Size, attr.Atime, attr.Mtime = nfs3.Some[uint64](9), touch.Atime, at(nfs3.Time{Sec: 1})

	add(nfs3.ProcNull, none, nil)
	add(nfs3.ProcGetattr, object, new(nfs3.GetattrRes))
	add(nfs3.ProcSetattr, &nfs3.SetattrArgs{Handle: file, Attr: attr}, new(nfs3.WccRes))
	add(nfs3.ProcLookup, new(in("f")), new(nfs3.LookupRes))
	add(nfs3.ProcAccess, &nfs3.AccessArgs{Handle: file, Access: allRights}, new(nfs3.AccessRes))
	add(nfs3.ProcReadlink, object, new(nfs3.ReadlinkRes))
	add(nfs3.ProcRead, &nfs3.ReadArgs{Handle: file, Count: 100}, new(nfs3.ReadRes))
	add(nfs3.ProcWrite, &nfs3.WriteArgs{Handle: file, Offset: 3, Data: []byte("data")}, new(nfs3.WriteRes))
	add(nfs3.ProcCreate, &nfs3.CreateArgs{Where: in("c"), Attr: attr}, new(nfs3.CreateRes))
	add(nfs3.ProcMkdir, &nfs3.MkdirArgs{Where: in("d"), Attr: attr}, new(nfs3.CreateRes))
	add(nfs3.ProcSymlink, &nfs3.SymlinkArgs{Where: in("s"), Attr: attr, Target: "f"}, new(nfs3.CreateRes))
	add(nfs3.ProcMknod, &nfs3.MknodArgs{Where: in("n"), Type: nfs3.TypeChr, Attr: attr}, new(nfs3.CreateRes))
	add(nfs3.ProcRemove, new(in("c")), new(nfs3.WccRes))
	add(nfs3.ProcRmdir, new(in("d")), new(nfs3.WccRes))
	add(nfs3.ProcRename, &nfs3.RenameArgs{From: in("s"), To: in("n")}, new(nfs3.RenameRes))
	add(nfs3.ProcLink, &nfs3.LinkArgs{Handle: file, Link: in("l")}, new(nfs3.LinkRes))
	add(nfs3.ProcReaddir, &nfs3.ReaddirArgs{Dir: dir, Count: 512}, new(nfs3.ReaddirRes))
	add(nfs3.ProcReaddirplus, &nfs3.ReaddirplusArgs{Dir: dir, DirCount: 512, MaxCount: 512}, new(nfs3.ReaddirplusRes))
	add(nfs3.ProcFsstat, object, new(nfs3.FsstatRes))
	add(nfs3.ProcFsinfo, object, new(nfs3.FsinfoRes))
	add(nfs3.ProcPathconf, object, new(nfs3.PathconfRes))
	add(nfs3.ProcCommit, &nfs3.CommitArgs{Handle: file}, new(nfs3.CommitRes))

	program = nfs3.MountProgram
	add(nfs3.MountProcNull, none, nil)
	add(nfs3.MountProcMnt, &nfs3.MountArgs{Path: "/pool/dir"}, new(nfs3.MountRes))
	add(nfs3.MountProcDump, none, new(nfs3.DumpRes))
	add(nfs3.MountProcUmnt, &nfs3.MountArgs{Path: "/pool"}, nil)
	add(nfs3.MountProcUmntAll, none, nil)
	add(nfs3.MountProcExport, none, new(nfs3.ExportRes))
	return all
}

// FuzzArguments wants GARBAGE_ARGS, or a well-formed result that blames neither
// the gateway nor a partition. The pool must pass fsck.
func FuzzArguments(f *testing.F) {
	// No fuzzer can forge a handle, so inputs have stand-ins, which are replaced by real ones.
	standIn := func(letter byte) nfs3.Handle { return bytes.Repeat([]byte{letter}, handle.Size) }
	for i, c := range samples(standIn('D'), standIn('F')) {
		f.Add(uint8(i), true, c.args)
	}
	for i, c := range samples(standIn('R'), standIn('S')) {
		f.Add(uint8(i), false, c.args)
	}
	r := startRig(f, 3, Config{Policy: byName(), Log: slog.New(slog.DiscardHandler)})
	// An input can reach only names in the root and below, so these outlive most inputs.
	objects := map[byte]nfs3.Handle{'R': r.root, 'D': r.dir(r.root, "dir", alice, 0o777)}
	objects['F'] = r.file(r.root, "file", alice, 0o666)
	objects['S'] = r.made(r.Symlink(r.root, "symlink", "file"))

	inputs := 0
	f.Fuzz(func(t *testing.T, which uint8, asRoot bool, args []byte) {
		if inputs++; inputs%10_000 == 0 { // nobody hears of a fuzzing worker's last check
			testpool.Must(t, checkPool(r.gateway))
		}
		for letter, h := range objects {
			args = bytes.ReplaceAll(args, standIn(letter), h)
		}
		all, client := samples(nil, nil), r.Client
		c := all[int(which)%len(all)]
		if !asRoot {
			client = r.As(alice)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var reply nfsclient.Raw
		err := client.Call(ctx, c.program, 3, c.procedure, nfsclient.Raw(args[:min(len(args), maxTransfer)]), &reply)
		if errors.Is(err, oncrpc.ErrGarbageArgs) {
			return
		}
		d := xdr.NewDecoder(reply)
		if c.result != nil {
			c.result.Decode(&d)
		}
		if err != nil || d.Err() != nil || len(d.Rest()) > 0 {
			t.Fatalf("procedure %d of program %d: %v, %v, the reply %x", c.procedure, c.program, err, d.Err(), reply)
		}
		d = xdr.NewDecoder(reply)
		if status := nfs3.Status(d.Uint32()); status == nfs3.ErrIO || status == nfs3.ErrServerFault || status == nfs3.ErrJukebox {
			t.Fatalf("procedure %d of program %d: %v", c.procedure, c.program, status)
		}
	})
}
