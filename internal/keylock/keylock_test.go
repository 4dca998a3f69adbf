package keylock

import (
	"context"
	"errors"
	"testing"
)

func TestExcludesPerKeyAndLeavesNothingBehind(t *testing.T) {
	var s Set[string]
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	must := func(h Held[string], err error) Held[string] {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return h
	}
	held := []Held[string]{must(s.RLock(ended, "read")), must(s.RLock(ended, "read")), must(s.Lock(ended, "written"))}
	if _, err := s.Lock(ended, "read"); !errors.Is(err, context.Canceled) {
		t.Errorf("writer beside readers: %v", err)
	}
	if _, err := s.RLock(ended, "written"); !errors.Is(err, context.Canceled) {
		t.Errorf("reader beside a writer: %v", err)
	}
	for _, h := range held {
		h.Unlock()
	}
	if len(s.locks) != 0 {
		t.Errorf("%d locks left", len(s.locks))
	}
}
