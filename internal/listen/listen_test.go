package listen

import (
	"strings"
	"testing"
)

func TestARefusalNamesTheCauseAndTheFlag(t *testing.T) {
	l, err := TCP(t.Context(), "127.0.0.1:0", "--admin")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	for addr, want := range map[string]string{
		l.Addr().String(): l.Addr().String() + " is in use", "2049": "takes HOST:PORT", "127.0.0.1:70000": "invalid port",
	} {
		if _, err := TCP(t.Context(), addr, "--admin"); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "--admin") {
			t.Errorf("%s: got %v, want %q", addr, err, want)
		}
	}
}
