package gateway

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

func TestMountResolvesPaths(t *testing.T) {
	r := newRig(t)
	home := r.dir(r.root, "p2.home", alice, 0o700)
	work := r.dir(home, "p3.work", alice, 0o755)
	r.file(r.root, "file", alice, 0o644)
	r.made(r.Symlink(r.root, "link", "p2.home"))

	for path, want := range map[string]nfs3.Handle{
		"/pool/": r.root, "pool": r.root, "/pool/p2.home": home, "//pool/./p2.home//p3.work/": work, "/pool/p2.home/..": r.root,
	} {
		res := r.Mount(path)
		if res.Status != nfs3.MountOK || !slices.Equal(res.Handle, want) || !slices.Equal(res.AuthFlavors, []uint32{1}) {
			t.Errorf("MNT %q: %+v, want the handle %x and AUTH_SYS", path, res, want)
		}
	}
	for path, want := range map[string]nfs3.MountStatus{
		"": nfs3.MountErrNoEnt, "/": nfs3.MountErrNoEnt, "/other": nfs3.MountErrNoEnt, "/pool/..": nfs3.MountErrNoEnt,
		"/pool/none": nfs3.MountErrNoEnt, "/pool/file": nfs3.MountErrNotDir, "/pool/file/x": nfs3.MountErrNotDir,
		"/pool/link": nfs3.MountErrNotDir, "/pool/a\x00b": nfs3.MountErrAccess,
		"/pool/" + strings.Repeat("n", 256): nfs3.MountErrNameTooLong, "/pool" + strings.Repeat("/n", 600): nfs3.MountErrNameTooLong,
	} {
		equal(t, fmt.Sprintf("MNT %.20q", path), r.Mount(path).Status, want)
	}
	equal(t, "MNT below a closed directory", r.As(bob).Mount("/pool/p2.home/p3.work").Status, nfs3.MountErrAccess)
	equal(t, "MNT with AUTH_NONE", r.Anonymous().Mount("/pool").Status, nfs3.MountOK)
}

func TestMountList(t *testing.T) {
	r := newRig(t)
	wantMounts := func(paths ...string) {
		t.Helper()
		var want []nfs3.Mount
		for _, path := range paths {
			want = append(want, nfs3.Mount{Host: "127.0.0.1", Path: path})
		}
		if got := r.Mounts(); !slices.Equal(got, want) {
			t.Errorf("DUMP: %v, want %v", got, want)
		}
	}
	r.dir(r.root, "a", alice, 0o755)
	r.dir(r.root, "b", alice, 0o755)
	for _, path := range []string{"/pool/a", "/pool/a/", "/pool/b", "/pool/none"} {
		r.Mount(path)
	}
	wantMounts("/pool", "/pool/a", "/pool/b")
	r.Unmount("/pool/a/")
	r.Unmount("")
	wantMounts("/pool", "/pool/b")
	r.UnmountAll()
	wantMounts()
	r.stat(r.root) // a handle outlives its mount
	equal(t, "EXPORT", fmt.Sprint(r.Exports()), "[{/pool [127.0.0.0/8 ::1]}]")
}

func TestMountListFitsOneReply(t *testing.T) {
	r := newRig(t)
	dir, path := r.root, "/pool"
	for range 3 {
		name := strings.Repeat("d", 250)
		dir, path = r.dir(dir, name, alice, 0o755), path+"/"+name
	}
	const mounted = maxMountBytes>>10 + 10 // of 1 KiB each
	for i := range mounted {
		name := fmt.Sprintf("%0250d", i)
		r.dir(dir, name, alice, 0o755)
		r.ok(nfs3.Status(r.Mount(path + "/" + name).Status))
	}
	if listed := len(r.Mounts()); listed < 10 || listed >= mounted {
		t.Errorf("DUMP lists %d of %d mounts", listed, mounted)
	}
	r.UnmountAll()
	r.Mount(path)
	equal(t, "mounts after UMNTALL made room", len(r.Mounts()), 1)
}

// Linux tries version 4 first and probes NFS_ACL. It goes on only after these very answers.
func TestOtherProgramsAndVersions(t *testing.T) {
	r := newRig(t)
	const nfsACL = 100227
	mismatch := oncrpc.RejectedError{Accept: oncrpc.ProgMismatch, Low: 3, High: 3}
	for _, c := range []struct {
		program, version, procedure uint32
		want                        oncrpc.RejectedError
	}{
		{nfs3.Program, 4, 0, mismatch}, {nfs3.Program, 4, 1, mismatch}, {nfs3.Program, 2, 0, mismatch},
		{nfs3.MountProgram, 1, 0, mismatch},
		{nfsACL, 3, 0, oncrpc.RejectedError{Accept: oncrpc.ProgUnavail}},
		{nfs3.Program, 3, nfs3.ProcCount, oncrpc.RejectedError{Accept: oncrpc.ProcUnavail}},
		{nfs3.MountProgram, 3, 6, oncrpc.RejectedError{Accept: oncrpc.ProcUnavail}},
	} {
		err := r.Call(t.Context(), c.program, c.version, c.procedure, nil, nil)
		if got, ok := errors.AsType[*oncrpc.RejectedError](err); !ok || *got != c.want {
			t.Errorf("%+v: got %v", c, err)
		}
	}
	r.Anonymous().Null()
	if err := r.Call(t.Context(), nfs3.MountProgram, 3, nfs3.MountProcNull, nil, nil); err != nil {
		t.Error(err)
	}
}
