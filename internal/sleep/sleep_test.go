package sleep

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestForEndsWithItsTimeOrItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // where the clock is simulated
		ctx, cancel := context.WithTimeout(t.Context(), 90*time.Minute)
		defer cancel()
		for _, want := range []struct {
			slept time.Duration
			err   error
		}{{time.Hour, nil}, {30 * time.Minute, context.DeadlineExceeded}, {0, context.DeadlineExceeded}} {
			start := time.Now()
			if err := For(ctx, time.Hour); !errors.Is(err, want.err) || time.Since(start) != want.slept {
				t.Errorf("it returned %v after %v, want %v after %v", err, time.Since(start), want.err, want.slept)
			}
		}
	})
}
