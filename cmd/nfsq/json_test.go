package main

import (
	"bytes"
	"encoding/json"
	"io"
	"io/fs"
	"strings"
	"testing"

	"nfsquared/internal/safetext"
	"nfsquared/internal/stored/storedtest"
)

func TestJSONCannotDriveATerminal(t *testing.T) {
	const name = safetext.Name("é\x1b\x7f\u009b\u202e\U000e0080\xe9")
	var out bytes.Buffer
	storedtest.Must(t, show(&output{out: &out, json: true}, name, nil))
	var back safetext.Name
	storedtest.Must(t, json.Unmarshal(out.Bytes(), &back))
	if want := `"é\u001b\u007f\u009b\u202e\udb40\udc80\udce9"` + "\n"; out.String() != want || back != name {
		t.Errorf("got %q, which reads as %s; want %q", &out, back, want)
	}
}

func TestCatStreamsItsJSON(t *testing.T) {
	for _, size := range []int{0, 1, 1 << 20} {
		var out bytes.Buffer
		content := strings.Repeat("x", size)
		storedtest.Must(t, streamJSON(&out, "/pool/a", func(w io.Writer) error {
			_, err := io.WriteString(w, content)
			if size > 1 && out.Len() < size {
				t.Errorf("only %d bytes were printed when %d had been read", out.Len(), size)
			}
			return err
		}))
		var got struct {
			Path   string
			Base64 []byte
		}
		if storedtest.Must(t, json.Unmarshal(out.Bytes(), &got)); got.Path != "/pool/a" || string(got.Base64) != content {
			t.Errorf("%d bytes came back as %d, of %q", size, len(got.Base64), got.Path)
		}
	}
	var out bytes.Buffer
	if err := streamJSON(&out, "/pool/a", func(io.Writer) error { return fs.ErrNotExist }); err == nil || out.Len() > 0 {
		t.Errorf("a missing file gives %v and %q", err, &out)
	}
}
