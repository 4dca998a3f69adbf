// Package dirfile reads directory files: the regular files in which a
// partition keeps the entries of a pool's directories.
//
// A directory file shows its directory as of the last checkpoint. A gateway
// makes one when it stops, and a few seconds after the last change. A file's
// length is recorded elsewhere, so this package cannot tell that one was cut
// between two frames, or ends in a checkpoint that a crash left unfinished.
// `nfsq dump` prints each part's length; read no further, as with io.LimitReader.
package dirfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Entry is one name in a directory.
type Entry struct {
	Name   string // any bytes but "/" and NUL
	Ref    xref.Ref
	Kind   xref.Kind
	Cookie uint64 // the entry's place in listings
}

// Read returns the entries of a directory, in listing order. A directory may
// lie in several parts, which `nfsq dump` names; pass them all, oldest first.
// A part that fails a checksum gives an error and no entries.
func Read(parts ...io.Reader) ([]Entry, error) {
	entries := map[stored.Cookie]Entry{}
	var first stored.TableID
	for i, part := range parts {
		r := stored.TableReader{Source: part}
		id, err := r.Header()
		if i == 0 {
			first = id
		}
		switch {
		case err != nil:
		case id.Kind != stored.DirectoryTable:
			err = errors.New("not a directory file")
		case id != first:
			err = fmt.Errorf("belongs to directory %d, not %d", id.Number, first.Number)
		default:
			err = r.Items(func(item stored.Item) error { return apply(entries, item) })
		}
		if err != nil {
			return nil, fmt.Errorf("part %d: %w", i+1, err)
		}
	}
	return slices.SortedFunc(maps.Values(entries), func(a, b Entry) int { return cmp.Compare(a.Cookie, b.Cookie) }), nil
}

func apply(entries map[stored.Cookie]Entry, item stored.Item) error {
	e, err := stored.DecodeEntry(item.Key, item.Value)
	switch {
	case err != nil:
		return err
	case item.Deleted:
		delete(entries, e.Cookie)
	default:
		entries[e.Cookie] = Entry{Name: e.Name, Ref: e.Ref, Kind: e.Kind, Cookie: uint64(e.Cookie)}
	}
	return nil
}
