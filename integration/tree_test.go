package integration

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

// noise returns n bytes that depend only on the seed.
func noise(seed string, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(seed))).Read(data) // never fails
	return data
}

func writeFile(t *testing.T, path string, data []byte) {
	t.Helper()
	lab.Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	lab.Must(t, os.WriteFile(path, data, 0o644))
}

// bigFiles is how many files a tree has under big/, each of which takes several READs and WRITEs.
const bigFiles = 6

func bigFile(i int) string { return fmt.Sprintf("big/%d.bin", i) }

// plainTree makes a tree of directories and regular files only, with the given number of small files.
func plainTree(t *testing.T, smallFiles int) string {
	t.Helper()
	root := filepath.Join(lab.Dir(t), "tree")
	sizes := map[string]int{"empty": 0, "with space": 1, "naïve-日本語": 4096, strings.Repeat("n", 255): 4097, "a/b/c/d/e/deep": 100}
	for i := range smallFiles {
		sizes[fmt.Sprintf("src/pkg%d/file%d.go", i%7, i)] = i * 7919 % 20000
	}
	for i := range bigFiles {
		sizes[bigFile(i)] = 1<<20 + i*100_003
	}
	for name, size := range sizes {
		writeFile(t, filepath.Join(root, name), noise(name, size))
	}
	return root
}

// sourceTree makes a tree that also has links, unusual modes, an empty directory and a name that is not UTF-8.
func sourceTree(t *testing.T) string {
	t.Helper()
	root := plainTree(t, 200)
	in := func(name string) string { return filepath.Join(root, name) }
	for name, mode := range map[string]fs.FileMode{"configure": 0o755, "read-only": 0o444, "latin1-\xe9": 0o664} {
		writeFile(t, in(name), noise(name, 500))
		lab.Must(t, os.Chmod(in(name), mode))
	}
	lab.Must(t, os.Mkdir(in("nothing"), 0o775))
	lab.Must(t, os.Link(in("configure"), in("a/b/configure")))
	lab.Must(t, os.Link(in("configure"), in("src/configure")))
	lab.Must(t, os.Symlink("../configure", in("a/symlink")))
	lab.Must(t, os.Symlink("nowhere", in("dangling")))
	return root
}

// snapshot maps every path under a directory to its type and, for a regular file, a hash of its bytes.
type snapshot map[string]string

// takeSnapshot reads the tree at root, less the directories named in except.
func takeSnapshot(t *testing.T, root string, except ...string) snapshot {
	t.Helper()
	files := snapshot{}
	lab.Must(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case slices.Contains(except, name):
			return fs.SkipDir
		case entry.Type().IsRegular():
			data, err := os.ReadFile(filepath.Join(root, name))
			files[name] = fmt.Sprintf("%d bytes, sha256 %x", len(data), sha256.Sum256(data))
			return err
		default:
			files[name] = entry.Type().String()
			return nil
		}
	}))
	return files
}

func (got snapshot) mustEqual(t *testing.T, want snapshot) {
	t.Helper()
	both := maps.Clone(got)
	maps.Copy(both, want)
	for _, name := range slices.Sorted(maps.Keys(both)) {
		if got[name] != want[name] {
			t.Errorf("%q is %q, want %q", name, got[name], want[name])
		}
	}
}
