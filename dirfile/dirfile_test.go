package dirfile_test

import (
	"bytes"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"nfsquared/dirfile"
	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
	"nfsquared/xref"
)

var root = stored.TableID{Kind: stored.DirectoryTable, Number: 16}

func item(e dirfile.Entry) stored.Item {
	return stored.Entry{Name: e.Name, Ref: e.Ref, Kind: e.Kind, Cookie: stored.Cookie(e.Cookie)}.Item()
}

func file(name string, ref xref.Ref, cookie uint64) dirfile.Entry {
	return dirfile.Entry{Name: name, Ref: ref, Kind: xref.File, Cookie: cookie}
}

func read(parts ...[]byte) ([]dirfile.Entry, error) {
	var readers []io.Reader
	for _, part := range parts {
		readers = append(readers, bytes.NewReader(part))
	}
	return dirfile.Read(readers...)
}

func TestLaterPartsChangeEarlierOnes(t *testing.T) {
	gone := item(file("b", 48, 4))
	gone.Deleted = true
	want := []dirfile.Entry{file("caf\xe9", 96, 3), file("a", 64, 5), file("b", 80, 300)}
	got, err := read(
		storedtest.TableFile(root, []stored.Item{item(want[1]), item(file("b", 48, 4)), item(file("caf\xe9", 32, 3))}),
		storedtest.TableFile(root, []stored.Item{gone, item(want[2])}, []stored.Item{item(want[0])}))
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestABadPartGivesNoEntries(t *testing.T) {
	good := storedtest.TableFile(root, []stored.Item{item(file("a", 32, 3))})
	for want, bad := range map[string][]byte{
		"not a table file":                    nil,
		"ends within a frame":                 good[:len(good)-1],
		"checksum mismatch":                   append(bytes.Clone(good[:len(good)-1]), 'b'),
		"not a directory file":                storedtest.TableFile(stored.TableID{Kind: stored.RecordTable}),
		"belongs to directory 32, not 16":     storedtest.TableFile(stored.TableID{Kind: stored.DirectoryTable, Number: 32}),
		`invalid directory entry "../x"`:      storedtest.TableFile(root, []stored.Item{item(file("../x", 32, 4))}),
		"format 2, where this program reads ": stored.AppendFrame(nil, []byte("nfsq\x02D\x00\x00\x00\x00\x00\x00\x00\x10")),
	} {
		if got, err := read(good, bad); got != nil || err == nil || !strings.HasPrefix(err.Error(), "part 2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, %v; want %q", got, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	sample, err := os.ReadFile("testdata/dir-16.2.1")
	storedtest.Must(f, err)
	header := storedtest.TableFile(root)
	payload, _ := stored.OpenFrame(sample[len(header):], 0)
	f.Add(sample, payload)
	f.Add(header, payload)
	f.Fuzz(func(t *testing.T, first, payload []byte) {
		var entries []dirfile.Entry
		var err error
		second := stored.AppendFrame(bytes.Clone(header), payload) // a fuzzer cannot make checksums
		storedtest.Frugally(t, slices.Concat(first, second), func() { entries, err = read(first, second) })
		var items []stored.Item
		for i, e := range entries {
			if items = append(items, item(e)); err != nil || i > 0 && e.Cookie <= entries[i-1].Cookie {
				t.Fatalf("got %v, %v", entries, err)
			}
		}
		if again, err := read(storedtest.TableFile(root, items)); err != nil || !slices.Equal(again, entries) {
			t.Fatalf("%v was written again as %v: %v", entries, again, err)
		}
	})
}
