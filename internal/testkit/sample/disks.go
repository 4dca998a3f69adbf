package sample

import (
	"bytes"
	"errors"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

// MarkFile is where a partition has its marks.
const MarkFile = pool.Dir + "/owner/marks"

// File is a file on a partition's disk.
type File struct {
	p         Pool
	Partition pool.ID
	Path      string
}

func (f File) String() string { return "p" + string('0'+rune(f.Partition)) + ":" + f.Path }

func (f File) disk() *crashfs.FS { return f.p.Servers[f.Partition-1].Disk }

// File names a file, which need not exist.
func (p Pool) File(partition pool.ID, at string) File { return File{p, partition, at} }

// BackendFile returns the file that has the bytes of the one at a path in the pool.
func (p Pool) BackendFile(at string) File {
	r := p.At(at)
	return p.File(r.Layout[0].Partition, r.Layout[0].File(r.Ref))
}

// Files returns a partition's files, in order, but for its reserve and its owner's heartbeat and marks.
func (p Pool) Files(partition pool.ID) []File { return p.File(partition, pool.Dir).below() }

func (f File) below() (files []File) {
	entries, err := f.disk().ReadDir(f.Path)
	f.p.Must(err)
	for _, e := range entries {
		switch child := f.p.File(f.Partition, f.Path+"/"+e.Name()); {
		case !e.IsDir():
			files = append(files, child)
		case child.Path != pool.Dir+"/reserve" && child.Path != pool.Dir+"/owner":
			files = append(files, child.below()...)
		}
	}
	return files
}

// Glob returns the last of a partition's files whose name matches a pattern.
func (p Pool) Glob(partition pool.ID, pattern string) File {
	p.T.Helper()
	for _, f := range slices.Backward(p.Files(partition)) {
		if matches, _ := path.Match(pattern, path.Base(f.Path)); matches {
			return f
		}
	}
	p.T.Fatalf("p%d has no file %s", partition, pattern)
	return File{}
}

// Read returns the file's bytes.
func (f File) Read() []byte {
	f.p.T.Helper()
	b, err := util.ReadFile(f.disk(), f.Path)
	f.p.Must(err)
	return b
}

// Write replaces the file's bytes, or makes it.
func (f File) Write(b []byte) {
	f.p.T.Helper()
	f.p.Must(f.disk().MkdirAll(path.Dir(f.Path), 0o755))
	f.p.Must(util.WriteFile(f.disk(), f.Path, b, 0o644))
}

// Flip changes one bit.
func (f File) Flip(offset int) {
	f.p.T.Helper()
	b := f.Read()
	b[offset] ^= 1 << (offset % 8)
	f.Write(b)
}

// Remove removes the file.
func (f File) Remove() {
	f.p.T.Helper()
	f.p.Must(f.disk().Remove(f.Path))
}

// Kill is Crash, after which the heartbeat has lapsed and nothing is obstructed.
func (p Pool) Kill() {
	p.Crash()
	for _, s := range p.Servers {
		s.DropConnections()
		s.Drain()
		heartbeats, err := util.Glob(s.Disk, pool.Dir+"/owner/[0-9]*")
		p.Must(err)
		for _, name := range heartbeats {
			p.Must(s.Disk.Remove(name))
		}
	}
	p.Obstruct(nil)
}

// KillDuringRename leaves a rename prepared at the catalog of its target, and undecided at that of its source.
func (p Pool) KillDuringRename(from, to string) {
	source, target := p.name(from), p.name(to)
	reached := make(chan struct{})
	reach := sync.OnceFunc(func() { close(reached) })
	p.Obstruct(func(c *faultproxy.Call) bool {
		write, isWrite := c.Args.(*nfs3.WriteArgs)
		decision := isWrite && strings.HasPrefix(c.Path, pool.CatalogDir(source.Dir.Home())+"/journal") && bytes.Contains(write.Data, []byte(source.Name))
		if decision {
			reach()
		}
		return decision || IsUpkeep(c)
	})
	var renaming sync.WaitGroup
	fs, req := p.FS, p.Root()
	renaming.Go(func() {
		if _, _, err := fs.Rename(req, source, target); !errors.Is(err, catalog.ErrUnknownOutcome) {
			p.T.Errorf("the rename was not cut short: %v", err)
		}
		reach()
	})
	<-reached
	p.Kill()
	renaming.Wait()
}

// Image is a copy of all the disks.
type Image []*crashfs.FS

// Image copies the disks of a pool that is not open.
func (p Pool) Image() (image Image) {
	for _, s := range p.Servers {
		image = append(image, s.Disk.Clone())
	}
	return image
}

// Restore closes the pool if it is open, and puts an image on its servers. The next Open has an empty index.
func (p Pool) Restore(image Image) {
	if p.Engine != nil {
		p.Crash()
	}
	for i, s := range p.Servers {
		s.Replace(image[i].Clone())
	}
	p.Options.IndexDir = ""
}

// Fingerprints changes with any byte on the disks.
func (p Pool) Fingerprints() (sums [3]uint64) {
	for i, s := range p.Servers {
		sums[i] = s.Disk.Fingerprint()
	}
	return sums
}

// Source names the partitions, for work with no gateway.
func (p Pool) Source() fsck.Source {
	return fsck.Source{URLs: testpool.URLs(p.Servers), Log: p.Options.Pool.Log}
}
