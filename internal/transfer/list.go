package transfer

import (
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"time"

	"github.com/willscott/go-nfs-client/nfs"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/safetext"
)

// Kind is the type of a file, in a word.
type Kind string

// The kinds of file.
const (
	File        Kind = "file"
	Directory   Kind = "directory"
	Symlink     Kind = "symlink"
	BlockDevice Kind = "block-device"
	CharDevice  Kind = "char-device"
	Socket      Kind = "socket"
	FIFO        Kind = "fifo"
)

var kinds = map[uint32]Kind{
	nfs.NF3Reg: File, nfs.NF3Dir: Directory, nfs.NF3Lnk: Symlink, nfs.NF3Blk: BlockDevice,
	nfs.NF3Chr: CharDevice, nfs.NF3Sock: Socket, nfs.NF3FIFO: FIFO,
}

var kindLetters = map[Kind]byte{Directory: 'd', Symlink: 'l', BlockDevice: 'b', CharDevice: 'c', Socket: 's', FIFO: 'p'}

// Entry describes a file. Name and Target are any bytes, which JSON carries as safetext.Name does.
type Entry struct {
	Name   string    `json:"name"`
	Kind   Kind      `json:"kind"`
	Mode   uint32    `json:"mode"` // as chmod takes it
	Size   uint64    `json:"size"`
	UID    uint32    `json:"uid"`
	GID    uint32    `json:"gid"`
	Nlink  uint32    `json:"nlink"`
	Mtime  time.Time `json:"mtime"`
	Target string    `json:"target,omitempty"`
}

// ModeString returns the kind and mode as ls -l shows them: "drwxrwxrwt".
func (e Entry) ModeString() string {
	text := []byte(fs.FileMode(e.Mode).Perm().String())
	if letter, ok := kindLetters[e.Kind]; ok {
		text[0] = letter
	}
	for i, bit := range []uint32{modeSetuid, modeSetgid, modeSticky} {
		switch execute := &text[3+3*i]; {
		case e.Mode&bit == 0:
		case *execute == 'x':
			*execute = "sst"[i]
		default:
			*execute = "SST"[i]
		}
	}
	return string(text)
}

// plainEntry is Entry without its JSON methods.
type plainEntry Entry

// MarshalJSON implements json.Marshaler.
func (e Entry) MarshalJSON() ([]byte, error) {
	return json.Marshal(struct {
		Name safetext.Name `json:"name"`
		plainEntry
		Target safetext.Name `json:"target,omitempty"`
	}{safetext.Name(e.Name), plainEntry(e), safetext.Name(e.Target)})
}

// UnmarshalJSON implements json.Unmarshaler.
func (e *Entry) UnmarshalJSON(text []byte) error {
	return json.Unmarshal(text, &struct {
		Name *safetext.Name `json:"name"`
		*plainEntry
		Target *safetext.Name `json:"target"`
	}{(*safetext.Name)(&e.Name), (*plainEntry)(e), (*safetext.Name)(&e.Target)})
}

// List returns the entries of a directory, sorted by name, or the one entry of
// anything else. A symlink at the end of path is followed only before a slash.
func (s *Session) List(path string) ([]Entry, error) {
	n, err := s.resolve(path, false)
	dirents := []dirent{{lastName(path), n}}
	if err == nil && n.isDir() {
		dirents, err = s.readDir(n)
	}
	if err != nil {
		return nil, at(path, err)
	}
	entries := make([]Entry, len(dirents))
	for i, d := range dirents {
		entries[i] = Entry{
			Name: d.name, Kind: kinds[d.attr.Type], Mode: d.attr.FileMode & modeBits, Size: d.attr.Filesize,
			UID: d.attr.UID, GID: d.attr.GID, Nlink: d.attr.Nlink, Mtime: d.attr.ModTime(),
		}
		if d.isSymlink() {
			if entries[i].Target, err = s.readlink(d.node); err != nil {
				return nil, at(path, err)
			}
		}
	}
	return entries, nil
}

// Cat writes the bytes of a file to w. It follows symlinks.
func (s *Session) Cat(path string, w io.Writer) error {
	n, err := s.resolve(path, true)
	switch {
	case err != nil:
	case n.isDir():
		err = nfs3.ErrIsDir
	case !n.isRegular():
		err = errors.New("not a regular file")
	default:
		err = s.readAll(n, func(data []byte) error {
			_, err := w.Write(data)
			return at("output", err)
		})
	}
	return at(path, err)
}
