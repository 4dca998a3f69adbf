package tally

import (
	"testing"
	"time"
)

func TestBucketsIncludeTheirBound(t *testing.T) {
	var h Histogram
	for _, took := range []time.Duration{Bounds[0], Bounds[0] + 1, time.Hour} {
		h.Observe(took)
	}
	got := h.Read()
	if got.Count != 3 || got.Sum != time.Hour+2*Bounds[0]+1 || got.Within[0] != 1 || got.Within[1] != 2 || got.Within[len(Bounds)-1] != 2 {
		t.Errorf("got %+v", got)
	}
}
