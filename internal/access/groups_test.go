package access

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestGroupsAreRefreshedAndExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Uint32
		var down atomic.Bool
		g := NewGroups(func(context.Context, uint32) ([]uint32, error) {
			if down.Load() {
				return nil, errors.New("no directory")
			}
			return []uint32{asked.Add(1)}, nil
		}, slog.New(slog.DiscardHandler))
		want := func(when string, want ...uint32) {
			t.Helper()
			if got, _ := g.Cached(7); !slices.Equal(got, want) {
				t.Errorf("%s: got %v, want %v", when, got, want)
			}
			synctest.Wait()
		}
		want("at first")
		if _, err := g.Lookup(t.Context(), 7); err != nil {
			t.Fatal(err)
		}
		want("after a lookup", 1)
		want("while it is fresh", 1)
		time.Sleep(freshFor + 1)
		want("while it is asked for again", 1)
		want("after that", 2)
		down.Store(true)
		time.Sleep(usableFor)
		want("while the source is down", 2)
		time.Sleep(time.Minute)
		want("when it has been down for long")
		if _, err := g.Lookup(t.Context(), 7); err == nil {
			t.Error("a lookup that failed gave an answer")
		}
	})
}

func TestLookupsAreSharedAndBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int32
		answer := make(chan struct{})
		g := NewGroups(func(_ context.Context, uid uint32) ([]uint32, error) {
			asked.Add(1)
			<-answer
			return []uint32{uid}, nil
		}, slog.New(slog.DiscardHandler))
		const users = 30
		var callers sync.WaitGroup
		for i := range uint32(3 * users) {
			callers.Go(func() {
				if got, err := g.Lookup(t.Context(), i%users); err != nil || got[0] != i%users {
					t.Errorf("user %d: got %v, %v", i%users, got, err)
				}
			})
		}
		if synctest.Wait(); asked.Load() != maxLookups {
			t.Errorf("%d lookups run at once", asked.Load())
		}
		close(answer)
		if callers.Wait(); asked.Load() != users {
			t.Errorf("%d lookups for %d users", asked.Load(), users)
		}
	})
}

func TestHostGroups(t *testing.T) {
	if groups, err := HostGroups(t.Context(), 0); err != nil || !slices.Contains(groups, 0) {
		t.Errorf("root: got %v, %v", groups, err)
	}
	if groups, err := HostGroups(t.Context(), 1_987_654_321); err != nil || groups != nil {
		t.Errorf("an unknown user: got %v, %v", groups, err)
	}
	t.Setenv("PATH", t.TempDir())
	if err := CheckHostGroups(t.Context()); err == nil {
		t.Error("a host without id passes")
	}
}

func TestAdmittingChangesTheLeast(t *testing.T) {
	peer := netip.MustParseAddrPort("192.0.2.7:5000")
	for have, want := range map[string]string{
		"*(rw,insecure)":                      "",
		"198.51.100.0/24(rw)":                 "198.51.100.0/24(rw) 192.0.2.7(rw,insecure)",
		"192.0.2.0/24(ro,all_squash)":         "192.0.2.0/24(ro,all_squash) 192.0.2.7(rw,all_squash,insecure)",
		"192.0.2.7(rw,insecure,xprtsec=mtls)": "192.0.2.7(rw,insecure,xprtsec=none:mtls)",
	} {
		if got, _ := mustParse(t, have).Admitting(peer, true); strings.Join(got.Strings(), " ") != want {
			t.Errorf("%s: got %v, want %s", have, got, want)
		}
	}
}
