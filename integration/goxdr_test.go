package integration

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/mount"
	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	"nfsquared/integration/internal/lab"
)

// The numbers are RFC 1813's. Nothing in this file comes from our own codec.
const (
	nfsProgram, mountProgram = 100003, 100005
	lastFragment             = 1 << 31
)

// xdrPeer is a client whose every byte, RPC headers too, is written and read by go-xdr.
type xdrPeer struct {
	*testing.T
	conn   net.Conn
	xid    uint32
	spoken map[[2]uint32]bool // by program and procedure
}

// call returns a reply's results.
func (p *xdrPeer) call(program, procedure uint32, args io.WriterTo) *bytes.Reader {
	p.Helper()
	var cred, message bytes.Buffer
	_, err := (&rpcv2.AuthsysParms{Machinename: "test", Uid: lab.User, Gid: lab.User}).WriteTo(&cred)
	lab.Must(p, err)
	p.xid++
	header := &rpcv2.RpcMsg{Xid: p.xid, Body: &rpcv2.RpcMsgBody_CALL{Cbody: rpcv2.CallBody{
		Rpcvers: 2, Prog: program, Vers: 3, Proc: procedure, Cred: rpcv2.OpaqueAuth{Flavor: rpcv2.AUTH_SYS, Body: cred.Bytes()},
	}}}
	for _, part := range []io.WriterTo{header, args} {
		_, err = part.WriteTo(&message)
		lab.Must(p, err)
	}
	lab.Must(p, p.conn.SetDeadline(time.Now().Add(lab.Patience)))
	_, err = p.conn.Write(append(binary.BigEndian.AppendUint32(nil, lastFragment|uint32(message.Len())), message.Bytes()...))
	lab.Must(p, err)

	message.Reset()
	for mark := uint32(0); mark&lastFragment == 0; {
		lab.Must(p, binary.Read(p.conn, binary.BigEndian, &mark))
		_, err = io.CopyN(&message, p.conn, int64(mark&^lastFragment))
		lab.Must(p, err)
	}
	results := bytes.NewReader(message.Bytes())
	_, err = header.ReadFrom(results)
	lab.Must(p, err)
	accepted := as[*rpcv2.ReplyBody_MSG_ACCEPTED](p, as[*rpcv2.RpcMsgBody_REPLY](p, header.Body).Rbody)
	p.want(header.Xid == p.xid && accepted.Areply.ReplyData.GetStat() == rpcv2.SUCCESS, accepted)
	p.spoken[[2]uint32{program, procedure}] = true
	return results
}

func (p *xdrPeer) want(holds bool, reply any) {
	p.Helper()
	if !holds {
		p.Fatalf("unexpected reply: %#v", reply)
	}
}

// as requires one arm of a union.
func as[Arm any](p *xdrPeer, union any) Arm {
	p.Helper()
	arm, ok := union.(Arm)
	p.want(ok, union)
	return arm
}

// answer decodes results, which must leave no byte over.
func answer[Arm, Union any](p *xdrPeer, results *bytes.Reader, read func(io.Reader) (Union, int64, error)) Arm {
	p.Helper()
	union, _, err := read(results)
	lab.Must(p, err)
	p.want(results.Len() == 0, union)
	return as[Arm](p, union)
}

func (p *xdrPeer) nfs(procedure uint32, args io.WriterTo) *bytes.Reader {
	p.Helper()
	return p.call(nfsProgram, procedure, args)
}

func (p *xdrPeer) attributes(attr nfsv3.PostOpAttr) nfsv3.Fattr3 {
	p.Helper()
	return as[*nfsv3.PostOpAttr_TRUE](p, attr).Attributes
}

func (p *xdrPeer) mount(procedure uint32, path string) *bytes.Reader {
	p.Helper()
	var args bytes.Buffer
	if path != "" {
		_, err := mount.WriteDirpath(&args, path)
		lab.Must(p, err)
	}
	return p.call(mountProgram, procedure, &args)
}

func withMode(mode uint32) nfsv3.Sattr3 {
	return nfsv3.Sattr3{
		Mode: &nfsv3.SetMode3_TRUE{Mode: mode}, Uid: &nfsv3.SetUid3_default{}, Gid: &nfsv3.SetGid3_default{},
		Size: &nfsv3.SetSize3_default{}, Atime: &nfsv3.SetAtime_default{}, Mtime: &nfsv3.SetMtime_default{},
	}
}

// TestGoXDRSpeaksEveryProcedure is one session. internal/nfs3 compares the codecs on generated messages.
func TestGoXDRSpeaksEveryProcedure(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	conn, err := net.Dial("tcp", lab.Loopback(gateway.NFSPort))
	lab.Must(t, err)
	defer conn.Close()
	p := &xdrPeer{T: t, conn: conn, spoken: map[[2]uint32]bool{}}

	p.want(p.mount(0, "").Len()+p.nfs(0, new(bytes.Buffer)).Len() == 0, "NULL")
	exports := answer[*mount.Exportnode](p, p.mount(5, ""), mount.ReadExports)
	p.want(exports != nil && exports.ExDir == "/pool", exports)
	root := nfsv3.NfsFh3{Data: answer[*mount.Mountres3_MNT3_OK](p, p.mount(1, "/pool"), mount.ReadMountres3).Mountinfo.Fhandle}
	mounts := answer[*mount.Mountbody](p, p.mount(2, ""), mount.ReadMountlist)
	p.want(mounts != nil && mounts.MlDirectory == "/pool", mounts)

	p.describeFileSystem(root)
	name := nfsv3.Diropargs3{Dir: root, Name: "dir"}
	made := answer[*nfsv3.Mkdir3res_NFS3_OK](p, p.nfs(9, &nfsv3.Mkdir3args{Where: name, Attributes: withMode(0o750)}), nfsv3.ReadMkdir3res)
	p.want(p.attributes(made.Resok.ObjAttributes).Mode == 0o750, made)
	dir := as[*nfsv3.PostOpFh3_TRUE](p, made.Resok.Obj).Handle
	p.useNames(dir, p.useFile(dir))
	answer[*nfsv3.Rmdir3res_NFS3_OK](p, p.nfs(13, &nfsv3.Rmdir3args{Object: name}), nfsv3.ReadRmdir3res)
	gone := answer[*nfsv3.Lookup3res_default](p, p.nfs(3, &nfsv3.Lookup3args{What: name}), nfsv3.ReadLookup3res)
	p.want(gone.Status == nfsv3.NFS3ERR_NOENT, gone)

	p.want(p.mount(3, "/pool").Len()+p.mount(4, "").Len() == 0, "UMNT")
	mounts = answer[*mount.Mountbody](p, p.mount(2, ""), mount.ReadMountlist)
	if p.want(mounts == nil, mounts); len(p.spoken) != 22+6 {
		t.Errorf("only these procedures were called: %v", p.spoken)
	}
}

func (p *xdrPeer) describeFileSystem(root nfsv3.NfsFh3) {
	stat := answer[*nfsv3.Fsstat3res_NFS3_OK](p, p.nfs(18, &nfsv3.Fsstat3args{Fsroot: root}), nfsv3.ReadFsstat3res).Resok
	p.want(stat.Abytes > 0 && stat.Abytes <= stat.Tbytes, stat)
	info := answer[*nfsv3.Fsinfo3res_NFS3_OK](p, p.nfs(19, &nfsv3.Fsinfo3args{Fsroot: root}), nfsv3.ReadFsinfo3res).Resok
	p.want(info.Wtmax == 1<<20 && p.attributes(info.ObjAttributes).Mode == 0o1777, info)
	conf := answer[*nfsv3.Pathconf3res_NFS3_OK](p, p.nfs(20, &nfsv3.Pathconf3args{Object: root}), nfsv3.ReadPathconf3res).Resok
	p.want(conf.NameMax == 255 && conf.NoTrunc && !conf.CaseInsensitive, conf)
}

// useFile makes "file" in a directory, and returns its handle.
func (p *xdrPeer) useFile(dir nfsv3.NfsFh3) nfsv3.NfsFh3 {
	const offset, mayReadAndModify = 5 << 30, 1 | 4
	data, mtime := noise("go-xdr", 70_001), nfsv3.Nfstime3{Seconds: 1e9, Nseconds: 123}
	create := &nfsv3.Create3args{Where: nfsv3.Diropargs3{Dir: dir, Name: "file"}, How: &nfsv3.Createhow3_GUARDED{ObjAttributes: withMode(0o600)}}
	file := as[*nfsv3.PostOpFh3_TRUE](p, answer[*nfsv3.Create3res_NFS3_OK](p, p.nfs(8, create), nfsv3.ReadCreate3res).Resok.Obj).Handle

	write := &nfsv3.Write3args{File: file, Offset: offset, Count: uint32(len(data)), Stable: nfsv3.UNSTABLE, Data: data}
	written := answer[*nfsv3.Write3res_NFS3_OK](p, p.nfs(7, write), nfsv3.ReadWrite3res).Resok
	committed := answer[*nfsv3.Commit3res_NFS3_OK](p, p.nfs(21, &nfsv3.Commit3args{File: file}), nfsv3.ReadCommit3res).Resok
	p.want(written.Count == write.Count && written.Verf == committed.Verf, written)
	read := answer[*nfsv3.Read3res_NFS3_OK](p, p.nfs(6, &nfsv3.Read3args{File: file, Offset: offset, Count: 1 << 20}), nfsv3.ReadRead3res).Resok
	p.want(read.Eof && bytes.Equal(read.Data, data), read.Count)

	set := &nfsv3.Setattr3args{Object: file, NewAttributes: withMode(0o440), Guard: &nfsv3.Sattrguard3_FALSE{}}
	set.NewAttributes.Mtime = &nfsv3.SetMtime_SET_TO_CLIENT_TIME{Mtime: mtime}
	answer[*nfsv3.Setattr3res_NFS3_OK](p, p.nfs(2, set), nfsv3.ReadSetattr3res)
	attr := answer[*nfsv3.Getattr3res_NFS3_OK](p, p.nfs(1, &nfsv3.Getattr3args{Object: file}), nfsv3.ReadGetattr3res).Resok.ObjAttributes
	p.want(attr.Mode == 0o440 && attr.Uid == lab.User && attr.Mtime == mtime && attr.Size == offset+uint64(len(data)), attr)
	access := answer[*nfsv3.Access3res_NFS3_OK](p, p.nfs(4, &nfsv3.Access3args{Object: file, Access: mayReadAndModify}), nfsv3.ReadAccess3res)
	p.want(access.Resok.Access == 1, access)
	return file
}

// useNames leaves the directory empty.
func (p *xdrPeer) useNames(dir, file nfsv3.NfsFh3) {
	at := func(name string) nfsv3.Diropargs3 { return nfsv3.Diropargs3{Dir: dir, Name: name} }
	linked := answer[*nfsv3.Link3res_NFS3_OK](p, p.nfs(15, &nfsv3.Link3args{File: file, Link: at("link")}), nfsv3.ReadLink3res)
	p.want(p.attributes(linked.Resok.FileAttributes).Nlink == 2, linked)
	answer[*nfsv3.Rename3res_NFS3_OK](p, p.nfs(14, &nfsv3.Rename3args{From: at("link"), To: at("renamed")}), nfsv3.ReadRename3res)
	found := answer[*nfsv3.Lookup3res_NFS3_OK](p, p.nfs(3, &nfsv3.Lookup3args{What: at("renamed")}), nfsv3.ReadLookup3res)
	p.want(bytes.Equal(found.Resok.Object.Data, file.Data), found)

	symlink := &nfsv3.Symlink3args{Where: at("symlink"), Symlink: nfsv3.Symlinkdata3{SymlinkAttributes: withMode(0o777), SymlinkData: "../a"}}
	made := as[*nfsv3.PostOpFh3_TRUE](p, answer[*nfsv3.Symlink3res_NFS3_OK](p, p.nfs(10, symlink), nfsv3.ReadSymlink3res).Resok.Obj)
	target := answer[*nfsv3.Readlink3res_NFS3_OK](p, p.nfs(5, &nfsv3.Readlink3args{Symlink: made.Handle}), nfsv3.ReadReadlink3res)
	p.want(target.Resok.Data == "../a", target)
	mknod := &nfsv3.Mknod3args{Where: at("fifo"), What: &nfsv3.Mknoddata3_NF3FIFO{PipeAttributes: withMode(0o600)}}
	fifo := answer[*nfsv3.Mknod3res_NFS3_OK](p, p.nfs(11, mknod), nfsv3.ReadMknod3res)
	p.want(p.attributes(fifo.Resok.ObjAttributes).Type == nfsv3.NF3FIFO, fifo)

	want := []string{".", "..", "file", "renamed", "symlink", "fifo"}
	var names, namesPlus []string
	list := answer[*nfsv3.Readdir3res_NFS3_OK](p, p.nfs(16, &nfsv3.Readdir3args{Dir: dir, Count: 4096}), nfsv3.ReadReaddir3res).Resok.Reply
	for e := list.Entries; e != nil; e = e.Nextentry {
		names = append(names, e.Name)
	}
	plus := &nfsv3.Readdirplus3args{Dir: dir, Dircount: 4096, Maxcount: 4096}
	listPlus := answer[*nfsv3.Readdirplus3res_NFS3_OK](p, p.nfs(17, plus), nfsv3.ReadReaddirplus3res).Resok.Reply
	for e := listPlus.Entries; e != nil; e = e.Nextentry {
		namesPlus = append(namesPlus, e.Name)
	}
	p.want(list.Eof && listPlus.Eof && slices.Equal(names, want) && slices.Equal(namesPlus, want), [][]string{names, namesPlus})
	for _, name := range want[2:] {
		answer[*nfsv3.Remove3res_NFS3_OK](p, p.nfs(12, &nfsv3.Remove3args{Object: at(name)}), nfsv3.ReadRemove3res)
	}
}
