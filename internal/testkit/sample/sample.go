// Package sample builds a pool with one of everything, describes trees so that
// they can be compared, and damages stored files.
package sample

import (
	"context"
	"crypto/sha256"
	"math/rand/v2"
	"path"
	"strings"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/placement"
	"nfsquared/xref"
)

// Pool is a pool of three partitions, worked on by path. Paths are relative to its root.
// What has a name that ends in 1, 2 or 3 goes to that partition, and all else stays with its directory.
type Pool struct {
	*testpool.Pool
	T testing.TB
}

// New opens an empty pool.
func New(t testing.TB) Pool {
	p := On(t, testpool.Servers(t, 3))
	p.Open()
	p.AwaitUp()
	return p
}

// On is New for given servers, and does not open the pool yet.
func On(t testing.TB, servers []*testpool.Server) Pool {
	p := Pool{testpool.On(t, servers), t}
	p.Options.Policy = placement.Func(func(f placement.File, _ []placement.Partition) (placement.Choice, error) {
		if last := f.Name[len(f.Name)-1:]; last >= "1" && last <= "3" {
			return placement.Choice{Partition: "p" + last}, nil
		}
		return placement.Choice{Partition: f.Parent}, nil
	})
	return p
}

// Must fails the test on an error.
func (p Pool) Must(err error) {
	p.T.Helper()
	testpool.Must(p.T, err)
}

// Root returns a request of the operator.
func (p Pool) Root() *namespace.Request { return p.AsRoot(context.Background()) }

// At returns the record at a path.
func (p Pool) At(at string) *catalog.Record {
	p.T.Helper()
	r, err := p.Resolve(context.Background(), "/pool/"+at)
	p.Must(err)
	return r
}

func (p Pool) name(at string) namespace.Name {
	p.T.Helper()
	return namespace.Name{Dir: p.At(path.Dir(at)).Ref, Name: path.Base(at)}
}

// Make makes an object.
func (p Pool) Make(at string, spec namespace.Spec) xref.Ref {
	p.T.Helper()
	n := p.name(at)
	made, err := p.FS.Create(p.Root(), n.Dir, n.Name, spec)
	p.Must(err)
	return made.Ref
}

// Mkdir makes directories.
func (p Pool) Mkdir(paths ...string) {
	p.T.Helper()
	for _, at := range paths {
		p.Make(at, namespace.Spec{Kind: xref.Directory, Attrs: namespace.Attrs{Set: namespace.Mode, Mode: 0o755}})
	}
}

// Allocate makes an allocation, or resizes it.
func (p Pool) Allocate(at string, size uint64) {
	p.T.Helper()
	n := p.name(at)
	_, err := p.FS.Allocate(p.Root(), n.Dir, n.Name, size, namespace.Attrs{Set: namespace.Mode, Mode: 0o755})
	p.Must(err)
}

// Bytes returns n bytes that depend on a seed. They repeat, so that they compress.
func Bytes(seed string, n int) []byte {
	b := make([]byte, n)
	for have, _ := rand.NewChaCha8(sha256.Sum256([]byte(seed))).Read(b[:min(n, 61)]); have < n; have *= 2 {
		copy(b[have:], b[:have])
	}
	return b
}

// Write stores Bytes(at, n) at an offset, durably. It makes the file if need be.
func (p Pool) Write(at string, off uint64, n int) {
	p.T.Helper()
	ref := p.Make(at, namespace.Spec{Kind: xref.File, IfExists: namespace.Reuse, Attrs: namespace.Attrs{Set: namespace.Mode, Mode: 0o644}})
	_, _, err := p.FS.Write(p.Root(), ref, off, Bytes(at, n), nfs3.FileSync)
	p.Must(err)
}

// Set changes attributes.
func (p Pool) Set(at string, attrs namespace.Attrs) {
	p.T.Helper()
	_, err := p.FS.SetAttr(p.Root(), p.At(at).Ref, attrs)
	p.Must(err)
}

// Link gives an object another name.
func (p Pool) Link(at, also string) {
	p.T.Helper()
	n := p.name(also)
	_, _, err := p.FS.Link(p.Root(), p.At(at).Ref, n.Dir, n.Name)
	p.Must(err)
}

// Rename moves a name.
func (p Pool) Rename(from, to string) {
	p.T.Helper()
	_, _, err := p.FS.Rename(p.Root(), p.name(from), p.name(to))
	p.Must(err)
}

// Remove takes a name away.
func (p Pool) Remove(at string) {
	p.T.Helper()
	n := p.name(at)
	_, err := p.FS.Remove(p.Root(), n.Dir, n.Name, p.At(at).Kind == xref.Directory)
	p.Must(err)
}

// Checkpoint writes every catalog's tables.
func (p Pool) Checkpoint() {
	p.T.Helper()
	for _, c := range p.Catalogs.All() {
		p.Must(c.View(&p.Root().Op, func(*catalog.Txn) error { return nil })) // it is open then
		p.Must(c.Checkpoint(context.Background()))
	}
}

// Settle leaves nothing for the background to do.
func (p Pool) Settle() {
	p.T.Helper()
	p.Content.SettleAll(context.Background())
	p.Content.Reclaim(context.Background(), true)
	p.Checkpoint()
}

// OddName is not UTF-8, and tries to drive a terminal.
const OddName = "odd \xff\x1b[2J\n"

// Plant makes every kind of object, with references between all catalogs, and settles the pool.
func (p Pool) Plant() {
	p.T.Helper()
	p.Mkdir("home1", "home1/docs2", "home1/docs2/old3", "media2", "media2/clips2", "media2/clips2/raw2", "work3", "work3/src1", "dev", "vacant3")
	for i, at := range []string{
		"readme", "home1/note2", "home1/docs2/letter3", "home1/docs2/old3/diary1", "media2/song1", "media2/cover2",
		"media2/clips2/clip3", "media2/clips2/raw2/take1", "work3/plan2", "work3/src1/main3", "work3/" + OddName, "work3/moved1",
	} {
		p.Write(at, 0, 100+i*2500)
	}
	p.Checkpoint() // so the tables have older values too
	p.Write("home1/sparse3", 0, 20_000)
	p.Write("home1/sparse3", 1<<20, 1000)
	p.Set("home1/sparse3", namespace.Attrs{Set: namespace.Size, Size: 3 << 19})
	p.Make("home1/empty", namespace.Spec{Kind: xref.File, IfExists: namespace.ReuseIfSame, Verifier: 7})
	p.Make("home1/shortcut", namespace.Spec{Kind: xref.Symlink, Target: "docs2/letter3"})
	p.Make("media2/nowhere", namespace.Spec{Kind: xref.Symlink, Target: "/no/such/place"})
	p.Make("dev/block", namespace.Spec{Kind: xref.BlockDevice, Device: 240<<32 | 3})
	p.Make("dev/char", namespace.Spec{Kind: xref.CharDevice, Device: 241<<32 | 5})
	p.Make("dev/socket", namespace.Spec{Kind: xref.Socket})
	p.Make("dev/fifo", namespace.Spec{Kind: xref.FIFO})
	p.Link("media2/song1", "home1/song")
	p.Link("media2/song1", "work3/song")
	p.Rename("work3/moved1", "media2/moved")
	p.Set("work3/src1/main3", namespace.Attrs{Set: namespace.UID | namespace.GID, UID: 1001, GID: 1002})
	p.Set("work3/src1/main3", namespace.Attrs{Set: namespace.Mode | namespace.Mtime | namespace.Atime, Mode: 0o4711, Mtime: 1e18 + 1, Atime: 1e18 + 2})
	p.Set("work3/src1", namespace.Attrs{Set: namespace.Mode | namespace.UID | namespace.GID, Mode: 0o2750, UID: 1001, GID: 1002})
	p.Settle()
}

// Obstruct fails the calls that match, on every server, in place of any earlier ones.
func (p Pool) Obstruct(match func(*faultproxy.Call) bool) {
	for _, s := range p.Servers {
		s.SetHook(func(c *faultproxy.Call) faultproxy.Action {
			if match != nil && match(c) {
				return faultproxy.Action{Status: nfs3.ErrIO}
			}
			return faultproxy.Action{}
		})
	}
}

func isCheckpoint(c *faultproxy.Call) bool {
	return strings.Contains(c.Path, "/tables") && c.Is(nfs3.ProcCreate, nfs3.ProcWrite, nfs3.ProcMkdir)
}

// IsUpkeep matches the calls by which a gateway settles files, removes garbage and writes checkpoints.
func IsUpkeep(c *faultproxy.Call) bool {
	return isCheckpoint(c) || strings.HasPrefix(c.Path, layout.DataDir) && c.Is(nfs3.ProcCreate, nfs3.ProcCommit, nfs3.ProcRemove)
}

// Sprout follows Plant with changes that only the journals have: names, inline files, a file
// that is being written, one that is being cut, and garbage. It leaves the upkeep obstructed.
func (p Pool) Sprout() {
	p.T.Helper()
	p.Obstruct(func(c *faultproxy.Call) bool { return IsUpkeep(c) && (isCheckpoint(c) || !c.Is(nfs3.ProcCreate)) })
	p.Mkdir("media2/new3", "media2/new3/newer2")
	p.Write("media2/new3/newer2/growing1", 0, 30_000)
	p.Obstruct(IsUpkeep)
	for _, at := range []string{"inline1", "media2/inline3", "media2/new3/inline2", "media2/new3/newer2/inline2"} {
		p.Write(at, 0, 300)
	}
	p.Set("work3/plan2", namespace.Attrs{Set: namespace.Size, Size: 9000})
	p.Remove("media2/cover2")
	p.Rename("home1/docs2/old3", "work3/old")
	p.Link("readme", "work3/readme")
}
