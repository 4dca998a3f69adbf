package xref

import "testing"

func TestEveryCatalogHasItsOwnNumbers(t *testing.T) {
	seen := map[Ref]bool{}
	for home := CatalogID(1); home <= MaxCatalog; home++ {
		for _, seq := range []uint64{1, 2, 15, 16, 4097, 1 << 47} {
			r := New(home, seq)
			if !r.Valid() || r.Home() != home || r.Seq() != seq || seen[r] {
				t.Fatalf("New(%d, %d) = %d: home %d, seq %d, repeated %v", home, seq, r, r.Home(), r.Seq(), seen[r])
			}
			seen[r] = true
		}
	}
}

func TestSmallPoolsHave32BitFileIDs(t *testing.T) {
	for _, r := range []Ref{New(8, 1<<28-1), New(72, 1<<24-1)} {
		if r >= 1<<32 {
			t.Errorf("object %d of catalog %d is %d", r.Seq(), r.Home(), r)
		}
	}
}

func TestInvalidReferencesHaveNoHome(t *testing.T) {
	for _, r := range []Ref{0, 2, 0xff, 1<<64 - 1} {
		if r.Valid() || r.Home() != 0 {
			t.Errorf("%#x: valid %v, home %d", uint64(r), r.Valid(), r.Home())
		}
	}
}
