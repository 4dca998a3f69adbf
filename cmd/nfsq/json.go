package main

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"nfsquared/internal/safetext"
)

// jsonText returns indented JSON that is fit for a terminal. encoding/json alone leaves
// DEL, the C1 controls and bidirectional overrides as they are.
func jsonText[T any](value T) ([]byte, error) {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false) // URLs keep their &
	if err := encoder.Encode(value); err != nil {
		return nil, err
	}
	text := make([]byte, 0, encoded.Len())
	for _, r := range encoded.String() {
		if r == '\n' || strconv.IsPrint(r) {
			text = utf8.AppendRune(text, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			text = fmt.Appendf(text, `\u%04x`, unit)
		}
	}
	return text, nil
}

// streamJSON prints a file as JSON while cat reads it. A failure leaves nothing, or JSON that does not parse.
func streamJSON(out io.Writer, path safetext.Name, cat func(io.Writer) error) error {
	name, err := jsonText(path)
	if err != nil {
		return err
	}
	w := bufio.NewWriterSize(out, 64<<10) // holds the start back until the file is found
	_, _ = fmt.Fprintf(w, "{\n  \"path\": %s,\n  \"base64\": \"", bytes.TrimSpace(name))
	encoder := base64.NewEncoder(base64.StdEncoding, w)
	if err := cat(encoder); err != nil {
		return err
	}
	_ = encoder.Close() // Flush reports every write that failed
	_, _ = w.WriteString("\"\n}\n")
	return w.Flush()
}
