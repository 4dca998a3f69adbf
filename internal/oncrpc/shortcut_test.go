package oncrpc

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestShortcutGivesTheSameAnswersWithoutTheSocket(t *testing.T) {
	content := noise(1, 100_001)
	name := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(name, content, 0o600))
	file, err := os.Open(name)
	must(t, err)
	defer file.Close()
	echoThenFile := serving(func(_ context.Context, c *Call) error {
		c.Reply.Fixed(c.Args.Rest())
		c.AttachFile(file, 0, len(content), nil)
		return nil
	})
	for _, shortcut := range []bool{false, true} {
		f := startOn(t, listen(t), ServerOptions{Shortcut: shortcut}, echoThenFile)
		c := newTestClient(t, f.address, ClientOptions{})
		for _, size := range []int{0, 4, 200_000} {
			payload := noise(2, size)
			got, err := do(guarded(t), c, request(1, payload))
			if must(t, err); !bytes.Equal(got, append(append(payload, content...), 0, 0, 0)) {
				t.Fatalf("shortcut %v: a wrong reply of %d bytes to %d", shortcut, len(got), size)
			}
		}
		if taken := c.present().shortcut.Load() != nil; taken != shortcut {
			t.Errorf("the shortcut was taken: %v; allowed: %v", taken, shortcut)
		}
		f.Close()
		if _, err := do(guarded(t), c, request(1, nil)); !errors.Is(err, ErrConnection) {
			t.Errorf("shortcut %v: a closed server gave %v", shortcut, err)
		}
	}
}
