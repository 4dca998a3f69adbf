package billynfs

import (
	"encoding/binary"

	"nfsquared/internal/nfs3"
)

// A handle says which file it names, and roughly where that was at the time:
//
//	0        2       4            8        16
//	| format | depth | generation | number | hint | hint | ...
//
// All are big-endian. depth counts the components of the file's path. There is
// a 2-byte hint, a hash of the inode number, for each directory between the
// root and the file, from the top, as far as there is room. Hints only guide a
// search down from the root, so no handle can name anything outside the store.
const (
	handleFormat = 1
	handleHead   = 16
	maxHints     = (64 - handleHead) / 2
	maxDepth     = 1<<16 - 1
)

type hint uint16

func hintOf(number uint64) hint { return hint(number * 0x9e3779b97f4a7c15 >> 48) }

// locator is a decoded handle.
type locator struct {
	id    Identity
	depth int
	hints []byte
}

func hintCount(depth int) int { return min(max(depth-1, 0), maxHints) }

func parseHandle(h nfs3.Handle) (locator, error) {
	if len(h) < handleHead || binary.BigEndian.Uint16(h) != handleFormat {
		return locator{}, nfs3.ErrBadHandle
	}
	loc := locator{
		id:    Identity{Generation: binary.BigEndian.Uint32(h[4:]), Number: binary.BigEndian.Uint64(h[8:])},
		depth: int(binary.BigEndian.Uint16(h[2:])),
		hints: h[handleHead:],
	}
	if len(loc.hints) != 2*hintCount(loc.depth) {
		return locator{}, nfs3.ErrBadHandle
	}
	return loc, nil
}

// admits reports whether a directory may be the file's ancestor at a depth.
func (l locator) admits(depth int, number uint64) bool {
	return depth > maxHints || hint(binary.BigEndian.Uint16(l.hints[2*(depth-1):])) == hintOf(number)
}

// handle returns n's handle.
func (t *table) handle(n *node) nfs3.Handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	depth := 0
	for up := n.parent; up != nil; up = up.parent {
		depth++
	}
	h := make(nfs3.Handle, handleHead+2*hintCount(min(depth, maxDepth)))
	binary.BigEndian.PutUint16(h, handleFormat)
	binary.BigEndian.PutUint16(h[2:], uint16(min(depth, maxDepth)))
	binary.BigEndian.PutUint32(h[4:], n.id.Generation)
	binary.BigEndian.PutUint64(h[8:], n.id.Number)
	for depth--; depth > 0; depth-- {
		if n = n.parent; depth <= maxHints {
			binary.BigEndian.PutUint16(h[handleHead+2*(depth-1):], uint16(hintOf(n.id.Number)))
		}
	}
	return h
}
