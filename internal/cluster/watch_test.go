package cluster

import "testing"

func TestViewsThatCannotFollow(t *testing.T) {
	type keys = map[string]int64
	earlier := &view{team: "a", revision: 10, written: keys{"gateway": 3, "catalog": 8}}
	for name, c := range map[string]struct {
		view
		want bool
	}{
		"the same":                      {*earlier, false},
		"a key written and one deleted": {view{team: "a", revision: 12, written: keys{"catalog": 11}}, false},
		"another team's":                {view{team: "b", revision: 2}, false},
		"a lower revision":              {view{team: "a", revision: 9, written: earlier.written}, true},
		"a former owner, much later":    {view{team: "a", revision: 99, written: keys{"gateway": 3, "catalog": 5}}, true},
		"a deleted key, much later":     {view{team: "a", revision: 99, written: keys{"gateway": 3, "catalog": 8, "gone": 4}}, true},
	} {
		if got := c.contradicts(earlier); got != c.want {
			t.Errorf("%s: contradicts %v, want %v", name, got, c.want)
		}
	}
}
