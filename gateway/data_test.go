package gateway

import (
	"fmt"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
)

func TestReadIsExact(t *testing.T) {
	r := newRig(t)
	for _, n := range []int{0, 101, large + 1, maxTransfer} {
		f, data := r.file(r.root, fmt.Sprint(n), alice, 0o644), noise(1, n)
		equal(t, "bytes written", r.Write(f, 0, data, nfs3.Unstable).Count, uint32(n))
		check := func() {
			for _, offset := range []int{0, n / 2, max(n-1, 0), n, n + 1} {
				rest := max(n-offset, 0)
				for _, count := range []int{0, max(rest-1, 0), rest, rest + 1} {
					res := r.Read(f, uint64(offset), uint32(count))
					want := data[min(offset, n):][:min(count, rest)]
					if res.Status != nfs3.OK || string(res.Data) != string(want) || res.EOF != (count >= rest) {
						t.Errorf("%d bytes at %d of %d: %q, %d bytes, eof %t", count, offset, n, res.Status, len(res.Data), res.EOF)
					}
				}
			}
		}
		check()
		r.settle()
		check()
	}
	r.want("READ of a directory", r.Read(r.root, 0, 1).Status, nfs3.ErrIsDir)
	r.want("WRITE of a directory", r.Write(r.root, 0, []byte("x"), nfs3.FileSync).Status, nfs3.ErrIsDir)
	r.want("truncate of a directory", r.Setattr(r.root, size(0)).Status, nfs3.ErrIsDir)
}

func TestShortBackendReadsAreNotPassedOn(t *testing.T) {
	r := newRig(t)
	f, data := r.file(r.root, "p2.f", alice, 0o644), noise(1, large)
	r.put(f, 0, data)
	r.servers[1].SetHook(func(c *faultproxy.Call) faultproxy.Action {
		if args, ok := c.Args.(*nfs3.ReadArgs); ok {
			args.Count = min(args.Count, 5000)
		}
		return faultproxy.Action{}
	})
	r.wantBytes(f, 0, data)
}

func TestSparseFilePast4GiB(t *testing.T) {
	r := newRig(t)
	const far, end = 1<<32 - 3, 5 << 30
	f := r.file(r.root, "f", alice, 0o644)
	r.put(f, 0, []byte("head"))
	r.put(f, far, []byte("across"))
	r.ok(r.Setattr(f, size(end)).Status)
	for _, restart := range restarts {
		restart.do(r)
		if a := r.stat(f); a.Size != end || a.Used == 0 || a.Used > 1<<20 {
			t.Errorf("after %s: size %d, using %d", restart.name, a.Size, a.Used)
		}
		r.wantBytes(f, 0, []byte("head\x00"))
		r.wantBytes(f, far-1, []byte("\x00across\x00"))
		r.wantBytes(f, end-large, make([]byte, large))
	}
	r.ok(r.Setattr(f, size(far+4)).Status)
	r.ok(r.Setattr(f, size(end)).Status)
	r.wantBytes(f, far, []byte("acro\x00\x00"))
}

func TestStableWritesOutliveAPowerCut(t *testing.T) {
	r := newRig(t)
	written := map[string][]byte{}
	for _, n := range []int{100, large} {
		for _, how := range []nfs3.Stability{nfs3.Unstable, nfs3.DataSync, nfs3.FileSync} {
			f, data := r.file(r.root, fmt.Sprint(n, how), alice, 0o644), noise(byte(how), n)
			res := r.Write(f, 0, data, how)
			if r.ok(res.Status); res.Committed < how {
				t.Errorf("asked for stability %d, got %d", how, res.Committed)
			}
			if res.Committed == nfs3.Unstable {
				equal(t, "verifier of COMMIT", r.Commit(f).Verifier, res.Verifier)
			}
			written[string(f)] = data
		}
	}
	r.crash()
	for _, s := range r.servers {
		s.PowerCut(crashfs.LoseAll, 0)
	}
	r.start()
	for f, data := range written {
		r.wantBytes(nfs3.Handle(f), 0, data)
	}
}

func TestVerifierChangesWhenWritesMayBeLost(t *testing.T) {
	r := newRig(t)
	f, data := r.file(r.root, "p2.f", alice, 0o644), noise(1, large)
	seen := map[nfs3.Verifier]bool{}
	across := func(what string, event func(*rig)) {
		written := r.Write(f, 0, data, nfs3.Unstable)
		r.ok(written.Status)
		seen[written.Verifier] = true
		event(r)
		committed := r.Commit(f)
		if r.ok(committed.Status); seen[committed.Verifier] {
			t.Errorf("the verifier is an old one after %s", what)
		}
		// The client writes again. A server's new verifier may come to light only then.
		r.ok(r.Write(f, 0, data, nfs3.Unstable).Status)
		again := r.Write(f, 0, data, nfs3.Unstable)
		equal(t, "verifier of a later commit", r.Commit(f).Verifier, again.Verifier)
		r.wantBytes(f, 0, data)
	}
	for _, what := range []string{"a server lost a new file", "a server lost new bytes"} {
		data = noise(byte(len(what)), large)
		across(what, func(r *rig) { r.servers[1].PowerCut(crashfs.LoseAll, 0) })
	}
	for _, restart := range restarts {
		across(restart.name, restart.do)
	}
}
