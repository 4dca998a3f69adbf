package safetext

import (
	"encoding/binary"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func TestLine(t *testing.T) {
	for in, want := range map[string]string{
		"a b.txt":      "a b.txt",
		"naïve 日本語":    "naïve 日本語",
		"e\u0301":      "e\u0301",
		`say "hi" a\n`: `say "hi" a\n`,
		"a\nb":         `"a\nb"`,
		`"a\nb"`:       `"\"a\\nb\""`,
		"\x1b[2J":      `"\x1b[2J"`,
		"\u009b2J":     `"\u009b2J"`,
		"caf\xe9":      `"caf\xe9"`,
		"a\u202etxt":   `"a\u202etxt"`,
		"a\u200bb":     `"a\u200bb"`,
	} {
		if got := Line(in); got != want {
			t.Errorf("Line(%q) = %s, want %s", in, got, want)
		}
	}
}

func FuzzLineIsReversible(f *testing.F) {
	f.Add("\"a\xff\n")
	f.Fuzz(func(t *testing.T, s string) {
		got := Line(s)
		if strings.HasPrefix(got, `"`) {
			got, _ = strconv.Unquote(got)
		}
		if got != s {
			t.Fatalf("Line(%q) reads back as %q", s, got)
		}
	})
}

func inUTF16(order binary.AppendByteOrder, s string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestDecode(t *testing.T) {
	const want = "a = \"é 一 😀 \ufffd\"\n\nb = 2\n"
	for _, end := range []string{"\n", "\r\n", "\r"} {
		for _, mark := range []string{"", byteOrderMark} {
			text := mark + strings.ReplaceAll(want, "\n", end)
			for _, saved := range []string{text, inUTF16(binary.LittleEndian, text), inUTF16(binary.BigEndian, text)} {
				if got, err := Decode([]byte(saved)); got != want || err != nil {
					t.Errorf("Decode(%q) = %q, %v", saved, got, err)
				}
			}
		}
	}
}

func TestDecodeNamesTheLine(t *testing.T) {
	twoLines := inUTF16(binary.LittleEndian, "\ufeffa\r\nb\r\n")
	for in, want := range map[string]string{
		"a\r\nb\rcaf\xe9":               "line 3: byte 0xe9 is not UTF-8",
		"first line\nsecond \x00 one":   "line 2: a NUL byte",
		twoLines + "c":                  "line 3: the UTF-16 text is damaged",
		twoLines + "\x00\xd8c\x00":      "line 3: the UTF-16 text is damaged",
		"\xff\xfe\x00\x00a\x00\x00\x00": "line 1: the text is UTF-32",
	} {
		_, err := Decode([]byte(in))
		if err == nil || !strings.HasPrefix(err.Error(), want) || !strings.HasSuffix(err.Error(), "save the file as UTF-8") {
			t.Errorf("Decode(%q): got %v, want %s", in, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if text, _ := Decode(b); !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") {
			t.Fatalf("Decode(%q) = %q", b, text)
		}
	})
}
