package admin

import (
	"testing"
	"time"
)

func TestCodesWorkOnceAndNotForLong(t *testing.T) {
	var c codes
	now := time.Now()
	crowdedOut := c.issue(now)
	for range maxCodes - 2 {
		c.issue(now)
	}
	fresh, late := c.issue(now), c.issue(now)
	if !c.redeem(fresh.text, now.Add(codeLife-time.Second)) {
		t.Error("a fresh code is refused")
	}
	for name, admitted := range map[string]bool{
		"used": c.redeem(fresh.text, now), "old": c.redeem(late.text, now.Add(codeLife)),
		"crowded out": c.redeem(crowdedOut.text, now), "empty": c.redeem("", now),
	} {
		if admitted {
			t.Errorf("a code that is %s works", name)
		}
	}
}
