package compat

import (
	"archive/tar"
	"compress/gzip"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"sync"
	"testing"

	"nfsquared/gateway"
	"nfsquared/internal/fsck"
	"nfsquared/internal/layout"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/stored"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

var regenerate = flag.Bool("regenerate", false, "write the test pool of the newest format and its manifest anew")

func archivePath(format stored.Format) string  { return fmt.Sprintf("testdata/format%d.tar.gz", format) }
func manifestPath(format stored.Format) string { return fmt.Sprintf("testdata/format%d.json", format) }

const (
	policyDir    = "steered"                     // its stored policy sends everything to p3
	beingWritten = "media2/new3/newer2/growing1" // recovery gives it its times

	outerAllocation, outerSize = "allotted2", 1 << 20
	innerAllocation, innerSize = outerAllocation + "/inner", 64 << 10
	twoCopies, striped         = outerAllocation + "/twice1", "striped1"

	volumeName, volumeSize, volumeNote = "scratch", 2 << 20, "in a volume"

	viewName = "composed"
)

// object is what a client saw of one name. Its fields are stored, so they do not follow the protocol's types.
type object struct {
	Path    safetext.Name `json:"path"`
	Handle  string        `json:"handle"`
	Cookie  uint64        `json:"cookie"`
	Attrs   string        `json:"attrs"`
	Times   string        `json:"times,omitempty"`
	Content string        `json:"content,omitempty"`
}

func attrsOf(a nfs3.Attr) string {
	return fmt.Sprintf("type %d, mode %04o, owner %d:%d, links %d, size %d, device %d:%d, fsid %x, fileid %d",
		a.Type, a.Mode, a.UID, a.GID, a.Nlink, a.Size, a.Rdev.Major, a.Rdev.Minor, a.FSID, a.FileID)
}

func mustBeOK(t *testing.T, at string, status nfs3.Status) {
	t.Helper()
	if status != nfs3.OK {
		t.Fatalf("%q: %v", at, status)
	}
}

// describe returns the whole tree, in the order of its listings.
func describe(t *testing.T, c *nfsclient.Client) (objects []object) {
	var visit func(at string, h nfs3.Handle, cookie uint64)
	visit = func(at string, h nfs3.Handle, cookie uint64) {
		got := c.Getattr(h)
		mustBeOK(t, at, got.Status)
		a := got.Attr
		o := object{Path: safetext.Name(at), Handle: hex.EncodeToString(h), Cookie: cookie, Attrs: attrsOf(a)}
		if at != beingWritten {
			o.Times = fmt.Sprintf("atime %d, mtime %d, ctime %d", a.Atime.Time().UnixNano(), a.Mtime.Time().UnixNano(), a.Ctime.Time().UnixNano())
		}
		switch a.Type {
		case nfs3.TypeLnk:
			o.Content = c.Readlink(h).Target
		case nfs3.TypeReg:
			var content []byte
			for read := (nfs3.ReadRes{}); !read.EOF; content = append(content, read.Data...) {
				read = c.Read(h, uint64(len(content)), 1<<20)
				mustBeOK(t, at, read.Status)
			}
			o.Content = sample.Digest(content)
		}
		if objects = append(objects, o); a.Type != nfs3.TypeDir {
			return
		}
		entries, status := c.List(h, 1<<16)
		mustBeOK(t, at, status)
		for _, e := range entries[2:] { // after the dots
			found := c.Lookup(h, e.Name)
			mustBeOK(t, path.Join(at, e.Name), found.Status)
			visit(path.Join(at, e.Name), found.Handle, e.Cookie)
		}
	}
	visit(".", c.Mount("/pool").Handle, 0)
	visit("/"+viewName, c.Mount("/"+viewName).Handle, 0)
	return objects
}

// serve starts a gateway that knows nothing but the partitions.
func serve(p sample.Pool) (client *nfsclient.Client, stop func()) {
	g, err := gateway.Start(p.T.Context(), gateway.Config{
		Data: p.T.TempDir(), Listen: "127.0.0.1:0", Admin: "127.0.0.1:0", Cache: 8 << 20,
		Partitions: testpool.URLs(p.Servers), Log: p.Options.Pool.Log,
	})
	p.Must(err)
	stop = sync.OnceFunc(func() { p.Must(g.Close()) })
	p.T.Cleanup(stop)
	return nfsclient.New(p.T, g.Addr().String), stop
}

// unpack puts a format's pool on new servers, and returns what clients saw of it.
func unpack(t *testing.T, format stored.Format) (p sample.Pool, want []object) {
	p = sample.On(t, testpool.Servers(t, 3))
	manifest, err := os.ReadFile(manifestPath(format))
	p.Must(err)
	p.Must(json.Unmarshal(manifest, &want))
	file, err := os.Open(archivePath(format))
	p.Must(err)
	defer file.Close()
	plain, err := gzip.NewReader(file)
	p.Must(err)
	for archive := tar.NewReader(plain); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return p, want
		}
		p.Must(err)
		content, err := io.ReadAll(archive)
		p.Must(err)
		p.File(pool.ID(header.Name[1]-'0'), header.Name[len("p1/"):]).Write(content)
	}
}

func TestFormat1(t *testing.T) {
	p := testFormat(t, stored.Format1)
	p.Stop()
	checkLabelsOfFormat1(p)
}

func TestFormat2(t *testing.T) {
	if *regenerate && !t.Run("regenerate", regenerateNewest) {
		return
	}
	testFormat(t, stored.Format2)
}

// The marks of the other partitions are read: without its own, a partition is taken for an earlier state of itself.
func TestMarksOfFormat2(t *testing.T) {
	p, _ := unpack(t, stored.Format2)
	p.File(2, sample.MarkFile).Remove()
	p.Open()
	defer p.Crash()
	for _, part := range p.Pool.Pool.Partitions() {
		testpool.Eventually(t, part.Name()+" is judged", func() bool { return part.Up() || part.WentBack() })
		if part.WentBack() != (part.ID == 2) {
			t.Errorf("%s has gone back: %v", part.Name(), part.WentBack())
		}
	}
}

// testFormat returns the pool open, after it has been served and changed.
func testFormat(t *testing.T, format stored.Format) sample.Pool {
	p, want := unpack(t, format)
	report, err := fsck.CheckOffline(t.Context(), p.Source(), fsck.Options{}, nil)
	if err != nil || report.Found > 0 || report.Objects == 0 {
		t.Fatalf("fsck of the pool as it is kept: %+v, %v", report, err)
	}
	for id := range xref.CatalogID(3) {
		mirrors := slices.DeleteFunc(slices.Clone(p.Servers), func(s *testpool.Server) bool {
			_, err := s.Disk.Stat(pool.CatalogDir(id + 1))
			return err != nil
		})
		if len(mirrors) != 2 {
			t.Errorf("catalog %d is kept on %d partitions, want 2", id+1, len(mirrors))
		}
	}
	for _, when := range []string{"as it is kept", "once this version has written it"} {
		client, stop := serve(p)
		for _, o := range want { // a client that kept its handles asks for no name
			h, err := hex.DecodeString(o.Handle)
			p.Must(err)
			if got := client.Getattr(h); got.Status != nfs3.OK || attrsOf(got.Attr) != o.Attrs {
				t.Errorf("%s, the handle of %s gives %v, %s; want %s", when, o.Path, got.Status, attrsOf(got.Attr), o.Attrs)
			}
		}
		got := describe(t, client)
		for _, o := range want {
			if !slices.Contains(got, o) {
				t.Errorf("%s, it lacks %+v", when, o)
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("%s, it has %+v", when, slices.DeleteFunc(got, func(o object) bool { return slices.Contains(want, o) }))
		}
		stop()
	}

	p.Open()
	p.AwaitUp()
	p.Write(policyDir+"/new1", 0, 10)
	if f := p.BackendFile(policyDir + "/new1"); f.Partition != 3 {
		t.Errorf("the stored policy is not followed: a new file is %s", f)
	}
	checkAllocations(p)
	checkLayouts(p)
	p.Check()
	if got := p.Pool.Pool.Config().Format(); got != format {
		t.Errorf("the pool has format %d now", got)
	}
	return p
}

func checkAllocations(p sample.Pool) {
	note, err := p.Resolve(p.T.Context(), "/"+volumeName+"/note2")
	p.Must(err)
	data, err := p.FS.Read(p.Root(), note.Ref, 0, 100)
	if p.Must(err); string(data.Bytes) != volumeNote {
		p.T.Errorf("the volume's file has %q", data.Bytes)
	}
	for r, want := range map[*namespace.Record][2]uint64{
		p.At(outerAllocation): {outerSize, innerSize + 3*20<<10}, p.At(innerAllocation): {innerSize, 0}, note: {volumeSize, 4 << 10},
	} {
		a, err := p.FS.Allocation(p.Root(), r)
		if p.Must(err); [2]uint64{a.Size, a.Used} != want {
			p.T.Errorf("the allocation of %s has the size %d and the use %d, want %d", r.Name, a.Size, a.Used, want)
		}
	}
}

func checkLayouts(p sample.Pool) {
	if l := p.At(twoCopies).Layout; l.Depth(layout.Piece{}, layout.Piece.IsCurrent) != 2 {
		p.T.Errorf("%s has the layout %+v", twoCopies, l)
	}
	if l := p.At(striped).Layout; l.Stripe() != (layout.Stripe{Unit: 64 << 10, Width: 3}) {
		p.T.Errorf("%s has the layout %+v", striped, l)
	}
}
