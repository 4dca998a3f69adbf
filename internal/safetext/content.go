package safetext

import (
	"strconv"
	"unicode/utf8"
)

// AppendContent appends a line of a file for a terminal. It keeps tabs and all that is printable,
// and escapes the rest as in Go. Unlike Line it adds no quotes, so its result cannot always be read back.
func AppendContent(to, line []byte) []byte {
	for len(line) > 0 {
		r, size := utf8.DecodeRune(line)
		if r == '\t' || strconv.IsPrint(r) && (r != utf8.RuneError || size > 1) {
			to = append(to, line[:size]...)
		} else {
			quoted := strconv.Quote(string(line[:size]))
			to = append(to, quoted[1:len(quoted)-1]...)
		}
		line = line[size:]
	}
	return to
}
