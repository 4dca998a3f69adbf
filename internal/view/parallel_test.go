package view_test

import (
	"context"
	"strconv"
	"sync"
	"testing"

	"nfsquared/internal/testkit/memsource"
	"nfsquared/internal/view"
)

// gathering answers no lookup until every source has been asked.
type gathering struct {
	*memsource.Source
	all *sync.WaitGroup
}

func (g gathering) Lookup(ctx context.Context, dir view.Object, name string) (view.Object, error) {
	g.all.Done()
	g.all.Wait()
	return g.Source.Lookup(ctx, dir, name)
}

func TestSourcesAreAskedAtOnce(t *testing.T) {
	for _, n := range []int{3, 1000} {
		all, members := new(sync.WaitGroup), make([]view.Member, n)
		all.Add(n)
		for i := range members {
			label := strconv.Itoa(i)
			members[i] = view.Member{Label: label, Tree: view.Of(gathering{memsource.New(label, map[string]uint64{"f": 1}), all})}
		}
		group, err := view.Top(t.Context(), view.Merge(members, view.Group)).Lookup(t.Context(), "f")
		if err != nil {
			t.Fatal(err)
		}
		if listed, err := group.List(t.Context()); len(listed) != n || err != nil {
			t.Errorf("%d members of %d, %v", len(listed), n, err)
		}
	}
}
