// Package safetext is where users' text enters and leaves the program: Decode
// reads text files however they were saved, and Line prints any bytes so that
// they can neither drive a terminal nor pass for other text.
package safetext

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Line returns s unchanged if it is printable UTF-8, and otherwise quoted as
// in Go. Control, bidirectional and zero-width characters are not printable.
// Text that starts with a double quote is quoted too, so that no two inputs
// give the same result.
func Line(s string) string {
	unprintable := func(r rune) bool { return !strconv.IsPrint(r) }
	if !utf8.ValidString(s) || strings.ContainsFunc(s, unprintable) || strings.HasPrefix(s, `"`) {
		return strconv.Quote(s)
	}
	return s
}
