package cache

import "testing"

func TestKeepsWhatIsUsedWithinItsBudget(t *testing.T) {
	c := New(100, func(int, string) int { return 10 })
	c.Put(-1, "hot")
	for i := range 1000 {
		c.Put(i, "cold")
		if v, _ := c.Get(-1); v != "hot" {
			t.Fatalf("lost the entry in use after %d others", i)
		}
		if n := len(c.young) + len(c.old); n > 10 {
			t.Fatalf("holds %d entries", n)
		}
	}
}

func TestOldValuesNeverComeBack(t *testing.T) {
	for filler := range 12 {
		c := New(10, func(int, string) int { return 1 })
		c.Put(-1, "old")
		c.Put(-2, "old")
		for i := range filler {
			c.Put(i, "")
		}
		c.Put(-1, "new")
		c.Delete(-2)
		for i := range 12 {
			if v, _ := c.Get(-1); v != "new" {
				t.Fatalf("replaced entry is %q", v)
			}
			if v, ok := c.Get(-2); ok {
				t.Fatalf("deleted entry is %q", v)
			}
			c.Put(100+i, "")
		}
	}
}
