package peer_test

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	_ "nfsquared/gateway" // and with it every package that defines a method
	"nfsquared/internal/peer"
)

var record = flag.Bool("record", false, "write the description of a protocol version that has not been released")

func TestProtocolIsAsRecorded(t *testing.T) {
	lines, err := peer.Describe()
	if err != nil {
		t.Fatal(err)
	}
	path := fmt.Sprintf("testdata/protocol-%d.txt", peer.Version)
	if *record {
		if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	recorded := strings.Split(strings.TrimSpace(string(text)), "\n")
	for _, line := range recorded {
		if !slices.Contains(lines, line) {
			t.Errorf("gone: %s", line)
		}
	}
	for _, line := range lines {
		if !slices.Contains(recorded, line) {
			t.Errorf("new: %s", line)
		}
	}
	if t.Failed() {
		t.Logf("If that is meant, raise peer.Version, unless %d is not released yet, and run: go test ./internal/peer -record", peer.Version)
	}
}
