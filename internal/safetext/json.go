package safetext

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// Name is a file name or path, and so any bytes. JSON strings are Unicode, so
// there a byte that is not UTF-8 is written as the lone surrogate U+DC00 plus
// that byte, as Python does. It prints as Line does.
type Name string

const escapedByte = 0xdc00

func (n Name) String() string { return Line(string(n)) }

// MarshalJSON implements json.Marshaler.
func (n Name) MarshalJSON() ([]byte, error) {
	if utf8.ValidString(string(n)) {
		return json.Marshal(string(n))
	}
	out := []byte{'"'}
	for rest := string(n); rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		switch {
		case r == utf8.RuneError && size == 1:
			out = fmt.Appendf(out, `\u%04x`, escapedByte+int(rest[0]))
		case r < ' ' || r == '"' || r == '\\':
			out = fmt.Appendf(out, `\u%04x`, r)
		default:
			out = append(out, rest[:size]...)
		}
		rest = rest[size:]
	}
	return append(out, '"'), nil
}

// UnmarshalJSON implements json.Unmarshaler.
func (n *Name) UnmarshalJSON(text []byte) error {
	var whole string
	if err := json.Unmarshal(text, &whole); err != nil || text[0] != '"' {
		return err
	}
	// The text is a valid string now. Between escaped bytes, encoding/json reads it.
	var name []byte
	start := 1
	take := func(end int) {
		var run string
		_ = json.Unmarshal(bytes.Join([][]byte{{'"'}, text[start:end], {'"'}}, nil), &run)
		name = append(name, run...)
	}
	afterHighHalf := -1
	for i := 1; i < len(text)-1; i++ {
		if text[i] != '\\' {
			continue
		}
		if i++; text[i] != 'u' {
			continue
		}
		unit, _ := strconv.ParseUint(string(text[i+1:i+5]), 16, 16)
		switch {
		case utf16.IsSurrogate(rune(unit)) && unit < escapedByte:
			afterHighHalf = i + 6
		case unit >= escapedByte+utf8.RuneSelf && unit <= escapedByte+0xff && i != afterHighHalf:
			take(i - 1)
			name, start = append(name, byte(unit)), i+5
		}
	}
	take(len(text) - 1)
	*n = Name(name)
	return nil
}
