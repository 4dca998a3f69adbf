package transfer

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
)

// Summary counts what Get or Put has copied.
type Summary struct {
	Files       int    `json:"files"`
	Directories int    `json:"directories"`
	Symlinks    int    `json:"symlinks"`
	Bytes       uint64 `json:"bytes"`
	Skipped     int    `json:"skipped"` // devices, sockets and FIFOs
}

// Progress is told the totals so far, after every file and block. It may be nil.
type Progress func(Summary)

// copier is what Get and Put have in common.
type copier struct {
	session  *Session
	progress Progress
	done     Summary
	depth    int
}

func (c *copier) report() {
	if c.progress != nil {
		c.progress(c.done)
	}
}

// maxDepth ends a copy that would not, as of a mounted pool into itself.
const maxDepth = 1000

var (
	errTooDeep    = errors.New("directories nest too deeply; is the destination inside the source?")
	errOverDir    = errors.New("is a directory, which a file cannot replace; choose another destination")
	errOverNonDir = errors.New("exists and is not a directory; remove it or choose another destination")
	errOverDevice = errors.New("is a device, socket or FIFO; remove it or choose another destination")
	errSpecial    = errors.New("is a device, socket or FIFO, which cannot be copied")
)

// The bits of a Unix mode.
const (
	modeSetuid = 0o4000
	modeSetgid = 0o2000
	modeSticky = 0o1000
	modeBits   = 0o7777

	// Copies have these modes until they are whole.
	privateFile = 0o600
	privateDir  = 0o700
)

// modeOfCopy returns the mode for a copy of a file that uid and gid own. The
// copy is ours, so as with cp -p, another's setuid or setgid program must not
// become one that runs as us.
func modeOfCopy(mode, uid, gid uint32, isDir bool) uint32 {
	if !isDir && uid != uint32(os.Geteuid()) {
		mode &^= modeSetuid
	}
	if !isDir && gid != uint32(os.Getegid()) {
		mode &^= modeSetgid
	}
	return mode & modeBits
}

var specialModes = map[uint32]fs.FileMode{modeSetuid: fs.ModeSetuid, modeSetgid: fs.ModeSetgid, modeSticky: fs.ModeSticky}

func toFileMode(mode uint32) fs.FileMode {
	converted := fs.FileMode(mode).Perm()
	for bit, special := range specialModes {
		if mode&bit != 0 {
			converted |= special
		}
	}
	return converted
}

func fromFileMode(mode fs.FileMode) uint32 {
	converted := uint32(mode.Perm())
	for bit, special := range specialModes {
		if mode&special != 0 {
			converted |= bit
		}
	}
	return converted
}

// allZero reports whether a block can be left as a hole.
func allZero(b []byte) bool { return len(b) > 0 && b[0] == 0 && bytes.Equal(b[1:], b[:len(b)-1]) }
