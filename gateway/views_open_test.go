package gateway

import (
	"bytes"
	"testing"

	"nfsquared/internal/nfs3"
)

// Newer Linux clients open a file with O_CREAT by an UNCHECKED CREATE, whether or not it exists.
func TestViewOpensAFileThatExists(t *testing.T) {
	r := newViewRig(t)
	r.plant("both/p same")
	root := r.view("v", `root = merge([pool("/pool"), nfs(%q), nfs(%q)], group)`, foreign(t, "both/q same shut/f").URL(), startGoNFS(t, "logs/f").URL())
	open := func(dir nfs3.Handle, name string, attr nfs3.SetAttr) (res nfs3.CreateRes) {
		res.Status = r.await(func() nfs3.Status { res = r.Create(dir, name, nfs3.Unchecked, attr); return res.Status })
		return res
	}
	for _, c := range []struct{ dir, name, content string }{
		{"logs", "f", "logs/f"}, {"both", "p", "both/p"}, {"both", "q", "both/q"}, {"same", "0", "same"},
	} {
		dir, what := r.find(root, c.dir), c.dir+"/"+c.name
		f, opened := r.find(dir, c.name), open(dir, c.name, mode(0o600))
		r.want("opening "+what, opened.Status, nfs3.OK)
		equal(t, "its handle", bytes.Equal(opened.Handle.Value, f), true)
		equal(t, what+" once it is open", r.content(f), c.content)
		equal(t, "its mode was set", r.stat(f).Mode&0o777 == 0o600, false)
		r.want("emptying "+what, open(dir, c.name, size(0)).Status, nfs3.OK)
		equal(t, what+" once it is emptied", r.content(f), "")
	}
	r.want("a new name in a merged directory", open(r.find(root, "both"), "new", mode(0o644)).Status, nfs3.ErrROFS)
	r.want("emptying another's member", r.As(carol).Create(r.find(root, "same"), "1", nfs3.Unchecked, size(0)).Status, nfs3.ErrAccess)

	shut := r.find(root, "shut")
	r.ok(r.Setattr(shut, mode(0o755)).Status)
	r.ok(r.Setattr(r.find(shut, "f"), mode(0o666)).Status)
	r.want("a file for all in another's directory", r.As(carol).Create(shut, "f", nfs3.Unchecked, size(0)).Status, nfs3.OK)
	r.want("a new name there", r.As(carol).Create(shut, "g", nfs3.Unchecked, size(0)).Status, nfs3.ErrAccess)
}

func TestViewListsNothingOfTheSpecBefore(t *testing.T) {
	r := newViewRig(t)
	r.plant("open/f hidden/f")
	root := r.view("v", `root = prune(pool("/pool"), "none")`)
	equal(t, "before", r.names(root), "hidden open")
	r.view("v", `root = prune(pool("/pool"), "hidden")`)
	rest := r.Readdir(nfs3.ReaddirArgs{Dir: root, Cookie: 2, Count: 4096}) // after the dots
	if r.ok(rest.Status); len(rest.Entries) != 1 {
		t.Errorf("a listing that goes on has %v", rest.Entries)
	}
}
