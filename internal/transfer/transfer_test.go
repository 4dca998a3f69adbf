package transfer

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTreeGoesThereAndBack(t *testing.T) {
	s, pool := mount(t, nil)
	zeros := string(make([]byte, 2*maxChunk))
	files := tree{
		"big": noise(2*maxChunk + 17), "holes": zeros + "x" + zeros, "empty": "", "naïve \n": "odd", "hollow/": "",
		"locked/deep/file": "read-only", "tool": "#!/bin/sh", "link": "-> big", "dangling": "-> /no/such",
	}
	src := plant(t, scratchDir(t)+"/src", files)
	for name, mode := range map[string]fs.FileMode{
		"locked/deep/file": 0o444, "locked/deep": 0o500, "locked": 0o555, "tool": 0o755, "hollow": 0o777 | fs.ModeSticky,
	} {
		check(t, os.Chmod(src+"/"+name, mode))
	}
	want := Summary{Files: 6, Directories: 4, Symlinks: 2, Bytes: 6*maxChunk + 17 + 1 + 3 + 9 + 9}
	back := scratchDir(t)
	for range 2 { // the second time, everything is in the way
		var reported Summary
		progress := func(done Summary) { reported = done }
		if got, err := s.Put(src, "/pool", progress); err != nil || got != want || reported != want {
			t.Fatalf("Put: %+v, %v, last progress %+v; want %+v", got, err, reported, want)
		}
		wantSame(t, pool+"/src", src)
		reported = Summary{}
		if got, err := s.Get("/pool/src", back, progress); err != nil || got != want || reported != want {
			t.Fatalf("Get: %+v, %v, last progress %+v; want %+v", got, err, reported, want)
		}
		wantSame(t, back+"/src", src)
	}
}

// eachDirection runs a test once with Put and once with Get. Its transfer
// takes paths relative to the directories from and to.
func eachDirection(t *testing.T, test func(t *testing.T, from, to string, transfer func(src, dst string) (Summary, error))) {
	t.Run("put", func(t *testing.T) {
		s, pool := mount(t, nil)
		local := scratchDir(t)
		test(t, local, pool, func(src, dst string) (Summary, error) { return s.Put(local+"/"+src, "/pool/"+dst, nil) })
	})
	t.Run("get", func(t *testing.T) {
		s, pool := mount(t, nil)
		local := scratchDir(t)
		test(t, pool, local, func(src, dst string) (Summary, error) { return s.Get("/pool/"+src, local+"/"+dst, nil) })
	})
}

func TestDestinationsAreAsInCp(t *testing.T) {
	eachDirection(t, func(t *testing.T, from, to string, transfer func(src, dst string) (Summary, error)) {
		plant(t, from, tree{"f": "new", "d/g": "new"})
		plant(t, to, tree{"a/": "", "b/": "", "c/": "", "e/": "", "via": "-> e", "old": "much longer"})
		for _, tc := range []struct{ src, dst, lands string }{
			{"f", "fresh", "fresh"}, {"f", "old", "old"}, {"f", "a", "a/f"}, {"f", "via", "e/f"},
			{"d", "made", "made/g"}, {"d", "slash/", "slash/g"}, {"d", "a", "a/d/g"}, {"d/", "b/", "b/d/g"},
			{"d/.", "c", "c/g"}, {"d/.", "dot", "dot/g"}, {"d/../f", "a/../up", "up"},
		} {
			_, err := transfer(tc.src, tc.dst)
			check(t, err)
			wantContent(t, to+"/"+tc.lands, "new")
		}
	})
}

func TestErrorsNamePathAndCause(t *testing.T) {
	eachDirection(t, func(t *testing.T, from, to string, transfer func(src, dst string) (Summary, error)) {
		plant(t, from, tree{"f": "new", "d/g": "new"})
		plant(t, to, tree{"old": "old", "a/f/": "", "b/d": "-> ../a"})
		check(t, unix.Mkfifo(from+"/fifo", 0o600))
		check(t, unix.Mkfifo(to+"/fifo", 0o600))
		for _, tc := range []struct{ src, dst, want string }{
			{"no\x1bne", "x", `/no\x1bne": no such file`},
			{"f", "none/x", "/none/x: no such file"},
			{"f", "none/", "/none/: no such file"},
			{"f", "old/x", "/old/x: not a directory"},
			{"f", "a", "/a/f: is a directory"},
			{"d", "old", "/old: exists and is not a directory"},
			{"d", "b", "/b/d: exists and is not a directory"},
			{"fifo", "x", "/fifo: is a device, socket or FIFO"},
			{"f", "fifo", "/fifo: is a device, socket or FIFO"},
		} {
			_, err := transfer(tc.src, tc.dst)
			wantError(t, err, tc.want)
		}
		wantContent(t, to+"/old", "old")
	})
}

func TestSpecialFilesAreSkipped(t *testing.T) {
	eachDirection(t, func(t *testing.T, from, _ string, transfer func(src, dst string) (Summary, error)) {
		check(t, unix.Mkfifo(plant(t, from+"/d", tree{"z": "z"})+"/fifo", 0o600))
		if got, err := transfer("d", "d"); err != nil || got != (Summary{Files: 1, Directories: 1, Bytes: 1, Skipped: 1}) {
			t.Errorf("got %+v, %v", got, err)
		}
	})
}

func TestSymlinkInTheWayIsNotWrittenThrough(t *testing.T) {
	eachDirection(t, func(t *testing.T, from, to string, transfer func(src, dst string) (Summary, error)) {
		plant(t, from, tree{"d/f": "new"})
		plant(t, to, tree{"in/d/f": "-> ../../precious", "precious": "old"})
		_, err := transfer("d", "in")
		check(t, err)
		wantContent(t, to+"/precious", "old")
		wantSame(t, to+"/in/d", from+"/d")
	})
}

func TestOthersSetuidIsDropped(t *testing.T) {
	uid, gid := uint32(os.Geteuid()), uint32(os.Getegid())
	got := [...]uint32{modeOfCopy(0o6755, uid+1, gid, false), modeOfCopy(0o6755, uid, gid+1, false), modeOfCopy(0o3775, uid+1, gid+1, true)}
	if want := [...]uint32{0o2755, 0o4755, 0o3775}; got != want {
		t.Errorf("got %o, want %o", got, want)
	}
	const special = fs.ModeSetuid | fs.ModeSetgid | fs.ModeSticky
	if toFileMode(0o7640) != special|0o640 || fromFileMode(fs.ModeSetuid|0o755) != 0o4755 {
		t.Error("special bits do not convert")
	}
}

func TestList(t *testing.T) {
	s, pool := mount(t, nil)
	files := tree{"f": "12345", "link": "-> many"}
	for i := range 700 { // several replies' worth
		files[fmt.Sprintf("many/%03d", i)] = ""
	}
	check(t, os.Chmod(plant(t, pool, files)+"/f", 0o640|fs.ModeSetuid))

	many, err := s.List("/pool/link/")
	if err != nil || len(many) != 700 {
		t.Fatalf("got %d entries, %v", len(many), err)
	}
	for i, e := range many {
		if e.Name != fmt.Sprintf("%03d", i) {
			t.Fatalf("entry %d is %q", i, e.Name)
		}
	}
	if got, err := s.List("/pool/link"); err != nil || len(got) != 1 || got[0].Kind != Symlink || got[0].Target != "many" {
		t.Errorf("a symlink: got %+v, %v", got, err)
	}
	got, err := s.List("/pool/f")
	if err != nil || len(got) != 1 {
		t.Fatalf("a file: got %+v, %v", got, err)
	}
	if e := got[0]; e.Name != "f" || e.ModeString() != "-rwSr-----" || e.Size != 5 || e.Nlink != 1 ||
		e.UID != uint32(os.Geteuid()) || e.Mtime.UnixNano() != 1e18+5 {
		t.Errorf("a file: got %+v", e)
	}
	if _, err := s.List("/pool/none"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: got %v", err)
	}
}

func TestAnyNameSurvivesJSON(t *testing.T) {
	const middle = `"kind":"symlink","mode":0,"size":7,"uid":0,"gid":0,"nlink":0,"mtime":"0001-01-01T00:00:00Z"`
	for want, e := range map[string]Entry{
		`{"name":"caf\udce9",` + middle + `,"target":"café"}`: {Name: "caf\xe9", Target: "café"},
		`{"name":"a",` + middle + `,"target":"\udcff/b"}`:     {Name: "a", Target: "\xff/b"},
		`{"name":"a",` + middle + `}`:                         {Name: "a"},
	} {
		e.Kind, e.Size = Symlink, 7
		text, err := json.Marshal(e)
		check(t, err)
		var back Entry
		check(t, json.Unmarshal(text, &back))
		if string(text) != want || back != e {
			t.Errorf("got %s, read back as %+v; want %s", text, back, want)
		}
	}
}

func TestCatFollowsSymlinks(t *testing.T) {
	s, pool := mount(t, nil)
	plant(t, pool, tree{
		"a/b/f": "text", "a/up": "-> ../a/b", "a/abs": "-> /pool/a/up/f", "loop": "-> loop", "out": "-> /elsewhere", "above": "-> ../x",
	})
	for _, path := range []string{"/pool/a/b/f", "//pool/./a/up/f", "/pool/a/abs", "/pool/a/up/../b/f"} {
		var out strings.Builder
		if err := s.Cat(path, &out); err != nil || out.String() != "text" {
			t.Errorf("%s: got %q, %v", path, out.String(), err)
		}
	}
	for path, want := range map[string]string{
		"/pool/a": "is a directory", "/pool/a/b/f/": "not a directory", "/pool/loop": "too many levels",
		"/pool/out": "a link to /elsewhere leads outside", "/pool/above": "leads outside", "/poolside": "leads outside",
	} {
		wantError(t, s.Cat(path, io.Discard), path+": "+want)
	}
}

func TestExport(t *testing.T) {
	for path, want := range map[string]string{
		"/pool": "/pool", "//pool/a/b/": "/pool", "/other/a": "/other", "": "", "/": "", "pool/a": "", "/../a": "",
	} {
		if got, err := Export(path); got != want || (err == nil) != (want != "") {
			t.Errorf("Export(%q) = %q, %v; want %q", path, got, err, want)
		}
	}
}
