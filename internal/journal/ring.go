package journal

// ring hands out the space of the journal file. The bytes in use run from tail
// to head, by way of the file's start if head is not past tail.
type ring struct {
	size       uint64
	head, tail uint64
	used       uint64 // without the gap that a wrap leaves at the end
}

func (r *ring) wrapped() bool { return r.used > 0 && r.head <= r.tail }

// extend moves head on to end, if that is free.
func (r *ring) extend(end uint64) bool {
	if r.wrapped() && end > r.tail || end > r.size {
		return false
	}
	r.used += end - r.head
	r.head = end
	return true
}

// take finds n bytes in a row.
func (r *ring) take(n uint64) (offset uint64, ok bool) {
	if offset = r.head; r.extend(offset + n) {
		return offset, true
	}
	if r.used == 0 && n <= r.size {
		r.tail = 0
	} else if r.wrapped() || n > r.tail {
		return 0, false
	}
	r.head, r.used = n, r.used+n
	return 0, true
}

// free gives back the oldest n bytes, which end at upTo.
func (r *ring) free(upTo, n uint64) {
	if n > 0 {
		r.tail, r.used = upTo, r.used-n
	}
}
