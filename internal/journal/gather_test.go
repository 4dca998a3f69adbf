package journal

import (
	"context"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"nfsquared/internal/stored"
)

// slowDisk takes a millisecond for a write, and keeps nothing.
type slowDisk struct {
	stored.Files
	writes int
}

func (*slowDisk) Create(context.Context, string) error { return nil }

func (d *slowDisk) Write(context.Context, string, uint64, []byte) error {
	d.writes++
	time.Sleep(time.Millisecond)
	return nil
}

func TestClientsThatComeBackTogetherShareABatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const clients, rounds = 16, 50
		disk := new(slowDisk)
		j, _, err := Create(t.Context(), disk, 1, slog.Default())
		if err != nil {
			t.Fatal(err)
		}
		var all sync.WaitGroup
		for i := range clients {
			all.Go(func() {
				for range rounds {
					time.Sleep(time.Duration(i+1) * 10 * time.Microsecond) // the way to the client and back
					seq, err := j.Append([]byte("change"), 0)
					if err == nil {
						err = j.Wait(t.Context(), seq)
					}
					if err != nil {
						t.Error(err)
					}
				}
			})
		}
		if all.Wait(); disk.writes > rounds+5 { // taking turns, they would need twice as many
			t.Errorf("%d writes for %d rounds", disk.writes, rounds)
		}
	})
}
