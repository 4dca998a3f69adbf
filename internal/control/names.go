// Package control is the hidden directory .nfsq, through which users of a stock
// mount see and set allocations and layouts under their own credentials.
//
// NFS clients cache names, attributes and pages, and tell no server of an open. So:
//
//   - A control directory's times are always new, which has a client look its names up at every use.
//   - Every lookup of a control file yields a file of its own, whose text stays as it was then.
//     No reader sees old or cut text, and no two writers share a page.
//   - A request is carried out by the WRITE that brings it, which fails if it does.
package control

import (
	"nfsquared/internal/handle"
	"nfsquared/xref"
)

// Name is the control directory's, in every directory that has no entry so called.
// Within where, layout and alloc-of it stands for that directory itself.
const Name = ".nfsq"

// kind is what a control handle names. Clients hold the values, so they stay.
type kind uint8

const (
	top kind = iota + 1
	whereDir
	layoutDir
	allocsDir
	allocFile
	treeFile
	logFile
	whereFile  // its handle has the object's reference, not the directory's
	layoutFile // and so have these
	allocsFile

	inJSON kind = 0x10 // added to any of them, below json/
)

const (
	allocName  = "alloc"
	allocsName = "alloc-of"
	treeName   = "tree"
	logName    = "log"
	whereName  = "where"
	layoutName = "layout"
	jsonName   = "json"
)

// Entry is a name in a control directory.
type Entry struct {
	Name string
	handle.Target
}

func (k kind) plain() kind { return k &^ inJSON }
func (k kind) isDir() bool { return k.plain() <= allocsDir }

func kindOf(t handle.Target) kind { return kind(t.Kind) }

// IsDir reports whether a target is a control directory, or an object.
func IsDir(t handle.Target) bool { return kindOf(t).isDir() }

// Top returns a directory's control directory.
func Top(dir xref.Ref) handle.Target { return handle.Target{Ref: dir, Kind: uint8(top)} }

// Entries returns what a control directory lists. The files about objects are found only by name.
func Entries(dir handle.Target) []Entry {
	k := kindOf(dir)
	entry := func(name string, of kind) Entry { return Entry{name, handle.Target{Ref: dir.Ref, Kind: uint8(of)}} }
	format := k & inJSON
	if k.plain() != top {
		return []Entry{entry(".", k), entry("..", top|format)}
	}
	all := []Entry{
		entry(".", k), entry("..", 0), entry(allocName, allocFile|format), entry(treeName, treeFile|format),
		entry(logName, logFile|format), entry(whereName, whereDir|format), entry(layoutName, layoutDir|format),
		entry(allocsName, allocsDir|format),
	}
	if k == top {
		return append(all, entry(jsonName, top|inJSON))
	}
	all[1] = entry("..", top)
	return all
}

// FileID returns a target's file id. A control file's ends in four bits that no reference does.
func FileID(t handle.Target) uint64 {
	if t.Kind == 0 {
		return uint64(t.Ref)
	}
	return uint64(t.Ref)<<9 | uint64(t.Kind)<<4 | 0xf
}
