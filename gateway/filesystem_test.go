package gateway

import (
	"fmt"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/testpool"
)

func TestDfAddsUpThePool(t *testing.T) {
	r := newRig(t)
	const disks = 3 << 40
	before := r.Fsstat(r.root)
	if before.TotalBytes != disks || before.FreeBytes < disks/100*99 || before.AvailBytes != before.FreeBytes {
		t.Errorf("three empty disks of 1 TiB: %+v", before)
	}
	if before.FreeFiles == 0 || before.FreeFiles > before.TotalFiles {
		t.Errorf("%d of %d files are free", before.FreeFiles, before.TotalFiles)
	}
	const files = 24
	for i := range files {
		r.put(r.file(r.root, fmt.Sprint(i), alice, 0o644), 0, noise(1, maxTransfer))
	}
	testpool.Eventually(t, "df shows the files", func() bool {
		return r.Fsstat(r.root).FreeBytes <= before.FreeBytes-files*maxTransfer
	})
}

func TestStatedLimits(t *testing.T) {
	r := newRig(t)
	attr := nfs3.Some(r.stat(r.root))
	equal(t, "FSINFO", r.Fsinfo(r.root), nfs3.FsinfoRes{
		Attr: attr, ReadMax: 1 << 20, ReadPref: 1 << 20, ReadMult: 4096, WriteMax: 1 << 20, WritePref: 1 << 20, WriteMult: 4096,
		DirPref: 64 << 10, MaxFileSize: 1<<63 - 1, TimeDelta: nfs3.Time{Nsec: 1}, Properties: 0x1b,
	})
	equal(t, "PATHCONF", r.Pathconf(r.root), nfs3.PathconfRes{
		Attr: attr, LinkMax: 1<<31 - 1, NameMax: 255, NoTrunc: true, ChownRestricted: true, CasePreserving: true,
	})
}

// ESXi needs short handles, and 32-bit programs small numbers.
func TestIdentitiesAreSmallAndNeverReused(t *testing.T) {
	r := newRig(t)
	fsid, seen := r.stat(r.root).FSID, map[uint64]bool{}
	for _, restart := range restarts {
		for i := range 6 {
			r.dir(r.root, fmt.Sprint(i), alice, 0o755)
		}
		entries, _ := r.List(r.root, 4096)
		equal(t, "entries", len(entries), 8)
		for _, e := range entries[2:] {
			a := e.Attr.Value
			if seen[e.FileID] || e.FileID >= 1<<32 || e.Cookie >= 1<<31 || len(e.Handle.Value) > 32 || a.FileID != e.FileID || a.FSID != fsid {
				t.Errorf("entry %+v", e)
			}
			seen[e.FileID] = true
			r.ok(r.Rmdir(r.root, e.Name).Status)
		}
		restart.do(r)
	}
}
