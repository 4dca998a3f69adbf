package safetext

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

const byteOrderMark = "\ufeff"

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns the contents of a text file as UTF-8 with LF line ends and no
// byte-order mark. It takes UTF-8 and UTF-16. A legacy code page cannot be told
// from another, so it is an error that names the first line in doubt.
func Decode(b []byte) (string, error) {
	if bytes.HasPrefix(b, []byte("\xff\xfe\x00\x00")) || bytes.HasPrefix(b, []byte("\x00\x00\xfe\xff")) {
		return "", errors.New("line 1: the text is UTF-32; save the file as UTF-8")
	}
	if utf16 := detectUTF16(b); utf16 != nil {
		var err error
		if b, err = fromUTF16(b, utf16); err != nil {
			return "", err
		}
	}
	text := string(b)
	for i, r := range text {
		switch {
		case r == 0:
			return "", errorAfter(text[:i], "a NUL byte is not text")
		case r == utf8.RuneError && !strings.HasPrefix(text[i:], string(utf8.RuneError)):
			return "", errorAfter(text[:i], fmt.Sprintf("byte %#x is not UTF-8", text[i]))
		}
	}
	return lineEnds.Replace(strings.TrimLeft(text, byteOrderMark)), nil
}

// detectUTF16 returns the kind of UTF-16 that b is in, or nil. Without a
// byte-order mark, ASCII characters give it away: their high bytes are zero.
func detectUTF16(b []byte) encoding.Encoding {
	little := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	big := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	var zeros [2]int // at even and at odd offsets
	for i, c := range b {
		if c == 0 {
			zeros[i%2]++
		}
	}
	evident := func(high, low int) bool { return high > len(b)/8 && high > 4*low }
	switch {
	case bytes.HasPrefix(b, []byte("\xff\xfe")):
		return little
	case bytes.HasPrefix(b, []byte("\xfe\xff")), evident(zeros[0], zeros[1]):
		return big
	case evident(zeros[1], zeros[0]):
		return little
	}
	return nil
}

func fromUTF16(b []byte, utf16 encoding.Encoding) ([]byte, error) {
	text, err := utf16.NewDecoder().Bytes(b)
	if err != nil {
		return nil, err
	}
	// The decoder replaces damage silently; encoding again brings it to light.
	again, err := utf16.NewEncoder().Bytes(text)
	if err != nil {
		return nil, err
	}
	if bytes.Equal(again, b) {
		return text, nil
	}
	sound, _, _ := strings.Cut(string(text), string(utf8.RuneError))
	return nil, errorAfter(sound, "the UTF-16 text is damaged or cut short")
}

// errorAfter reports a problem that comes right after the sound text.
func errorAfter(sound, problem string) error {
	line := 1 + strings.Count(lineEnds.Replace(sound), "\n")
	return fmt.Errorf("line %d: %s; save the file as UTF-8", line, problem)
}
