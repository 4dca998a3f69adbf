package stored_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
	"nfsquared/xref"
)

var (
	someTable = stored.TableID{Kind: stored.DirectoryTable, Number: 16}
	someEntry = stored.Entry{Name: "a", Ref: 32, Cookie: 3, Kind: xref.File}
)

func put(key, value string) []stored.Item {
	return []stored.Item{{Key: []byte(key), Value: []byte(value)}}
}

func keep(item stored.Item) stored.Item {
	return stored.Item{Key: bytes.Clone(item.Key), Value: bytes.Clone(item.Value), Deleted: item.Deleted}
}

func sameItems(a, b []stored.Item) bool { return fmt.Sprint(a) == fmt.Sprint(b) }

func readTable(source io.Reader) (items []stored.Item, err error) {
	r := stored.TableReader{Source: source}
	if _, err = r.Header(); err == nil {
		err = r.Items(func(item stored.Item) error { items = append(items, keep(item)); return nil })
	}
	return items, err
}

func salvage(file []byte) (items []stored.Item) {
	stored.SalvageItems(file, func(item stored.Item) { items = append(items, keep(item)) })
	return items
}

// The example of docs/format.md.
func TestTheBytesOfADirectoryFile(t *testing.T) {
	const want = "721537d60000000e6e66737101440000000000000010" + "160b003b000000180a160a080000000000000003120a01000000000000002061"
	if got := hex.EncodeToString(storedtest.TableFile(someTable, []stored.Item{someEntry.Item()})); got != want {
		t.Errorf("got %s", got)
	}
}

func TestEveryFlippedBitIsDamageAndCostsOneFrame(t *testing.T) {
	frames := [][]stored.Item{put("a", "1"), put("b", "second"), {{Key: []byte("a"), Deleted: true}}}
	file := storedtest.TableFile(someTable, frames...)
	for bit := range 8 * len(file) {
		bad := bytes.Clone(file)
		bad[bit/8] ^= 1 << (bit % 8)
		if _, err := readTable(bytes.NewReader(bad)); !errors.Is(err, stored.ErrDamaged) {
			t.Fatalf("bit %d: got %v", bit, err)
		}
		var want []stored.Item
		for i, frame := range frames {
			if bit/8 < len(storedtest.TableFile(someTable, frames[:i]...)) || bit/8 >= len(storedtest.TableFile(someTable, frames[:i+1]...)) {
				want = append(want, frame...)
			}
		}
		if got := salvage(bad); !sameItems(got, want) {
			t.Fatalf("bit %d: salvaged %v, want %v", bit, got, want)
		}
	}
}

func TestSalvageDoesNotTakeAUsersBytesForFrames(t *testing.T) {
	holder := put("small file", string(storedtest.TableFile(someTable, put("forged", "record"))))
	for _, after := range [][]stored.Item{nil, put("next", "frame")} {
		file := storedtest.TableFile(someTable, holder, after)
		file[bytes.Index(file, []byte("small"))]++
		if got := salvage(file); !sameItems(got, after) {
			t.Errorf("salvaged %v", got)
		}
	}
}

func TestALostConnectionIsNoDamage(t *testing.T) {
	file := storedtest.TableFile(someTable, put("a", "1"))
	for _, cause := range []error{io.EOF, io.ErrUnexpectedEOF} {
		lost := fmt.Errorf("connection lost: %w", cause)
		for n := range len(file) + 1 {
			if _, err := readTable(io.MultiReader(bytes.NewReader(file[:n]), iotest.ErrReader(lost))); !errors.Is(err, lost) {
				t.Fatalf("after %d bytes: got %v", n, err)
			}
		}
	}
}

func TestTheLargestValueFitsBehindAnAlmostFullFrame(t *testing.T) {
	items := slices.Concat(put("a", string(make([]byte, 8100))), put("b", string(make([]byte, stored.MaxValue))))
	if got, err := readTable(bytes.NewReader(storedtest.TableFile(someTable, items))); err != nil || !sameItems(got, items) {
		t.Errorf("got %d items, %v", len(got), err)
	}
}
