// Package nfs3 holds the messages of NFS version 3 and MOUNT version 3
// (RFC 1813) and their XDR codec. It knows nothing of transports or files.
//
// Every message has Encode and Decode. Procedures whose messages have the same
// shape share a type. A result is one flat struct that starts with its Status;
// the fields after the comment "On success" are sent only when that is OK.
//
// Decode overwrites the whole message. Handles and data alias the decoder's
// input; names are copies. Decode checks syntax only: names are any bytes, and
// may be longer than a server allows, so that it can answer ErrNameTooLong.
package nfs3

import (
	"errors"
	"strconv"
)

// The RPC program of NFS version 3.
const (
	Program = 100003
	Version = 3
)

// The NFS procedures, with their arguments and results.
const (
	ProcNull        = 0
	ProcGetattr     = 1  // HandleArgs, GetattrRes
	ProcSetattr     = 2  // SetattrArgs, WccRes
	ProcLookup      = 3  // DirOp, LookupRes
	ProcAccess      = 4  // AccessArgs, AccessRes
	ProcReadlink    = 5  // HandleArgs, ReadlinkRes
	ProcRead        = 6  // ReadArgs, ReadRes
	ProcWrite       = 7  // WriteArgs, WriteRes
	ProcCreate      = 8  // CreateArgs, CreateRes
	ProcMkdir       = 9  // MkdirArgs, CreateRes
	ProcSymlink     = 10 // SymlinkArgs, CreateRes
	ProcMknod       = 11 // MknodArgs, CreateRes
	ProcRemove      = 12 // DirOp, WccRes
	ProcRmdir       = 13 // DirOp, WccRes
	ProcRename      = 14 // RenameArgs, RenameRes
	ProcLink        = 15 // LinkArgs, LinkRes
	ProcReaddir     = 16 // ReaddirArgs, ReaddirRes
	ProcReaddirplus = 17 // ReaddirplusArgs, ReaddirplusRes
	ProcFsstat      = 18 // HandleArgs, FsstatRes
	ProcFsinfo      = 19 // HandleArgs, FsinfoRes
	ProcPathconf    = 20 // HandleArgs, PathconfRes
	ProcCommit      = 21 // CommitArgs, CommitRes

	// ProcCount is the number of procedures.
	ProcCount = 22
)

var procNames = [ProcCount]string{
	"NULL", "GETATTR", "SETATTR", "LOOKUP", "ACCESS", "READLINK", "READ", "WRITE",
	"CREATE", "MKDIR", "SYMLINK", "MKNOD", "REMOVE", "RMDIR", "RENAME", "LINK",
	"READDIR", "READDIRPLUS", "FSSTAT", "FSINFO", "PATHCONF", "COMMIT",
}

// ProcName returns the RFC's name for an NFS procedure, such as "GETATTR".
func ProcName(procedure uint32) string {
	if procedure < ProcCount {
		return procNames[procedure]
	}
	return "procedure " + strconv.FormatUint(uint64(procedure), 10)
}

const (
	// MaxHandle is the length of the longest file handle (NFS3_FHSIZE).
	MaxHandle = 64
	// MaxString is the length of the longest name or path that decodes.
	MaxString = 64 << 10

	// maxData leaves it to the RPC record's size to limit READ and WRITE.
	maxData = 1<<31 - 1
)

// Errors with which decoding fails, besides those of package xdr.
var (
	errBadEnum       = errors.New("nfs3: enum value is out of range")
	errCountMismatch = errors.New("nfs3: count disagrees with the length of the data")
)
