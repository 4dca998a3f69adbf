package access

import (
	"reflect"
	"slices"
	"testing"
)

func id(uid, gid uint32, groups ...uint32) Identity { return Identity{uid, gid, groups} }

func TestMap(t *testing.T) {
	const shifted = "uidmap=0:5000:1000,gidmap=0:7000:1000"
	for _, c := range []struct {
		options    string
		from, want Identity
	}{
		{"", id(1, 2, 3), id(1, 2, 3)},
		{"", id(0, 0, 3, 0), id(nobody, nobody, 3, nobody)},
		{"anonuid=8,anongid=9", id(1, 0, 0), id(1, 9, 9)},
		{"anonuid=8,anongid=9", id(0, 2), id(8, 2)},
		{"no_root_squash", id(0, 0, 0), id(0, 0, 0)},
		{"no_root_squash", id(invalidID, invalidID), id(nobody, nobody)},
		{"all_squash,no_root_squash,anonuid=8", id(0, 2, 3), id(8, nobody)},
		{"all_squash," + shifted, id(1, 2, 3), id(nobody, nobody)},
		{shifted, id(999, 1, 2, 1000), id(5999, 7001, 7002, nobody)},
		{shifted, id(1000, 1000), id(nobody, nobody)},
		{shifted + ",anonuid=8,anongid=9", id(0, 0), id(8, 9)}, // squashed, and not mapped after that
		{shifted + ",no_root_squash", id(0, 0), id(5000, 7000)},
		{"uidmap=10:20,no_root_squash", id(0, 0), id(nobody, nobody)},
		{"uidmap=10:20,uidmap=20:30", id(10, 10, 4), id(20, nobody, nobody)},
		{"uidmap=10:0", id(10, 10), id(0, nobody)}, // squashing looks at the client's id
	} {
		groups := slices.Clone(c.from.Groups)
		if got := mustParse(t, "*("+c.options+")")[0].Map(c.from, new([]uint32)); !reflect.DeepEqual(got, c.want) {
			t.Errorf("(%s) maps %v to %v, want %v", c.options, c.from, got, c.want)
		}
		if !slices.Equal(groups, c.from.Groups) {
			t.Errorf("(%s) changed the caller's groups to %v", c.options, c.from.Groups)
		}
	}
}

func TestOwners(t *testing.T) {
	plain := &mustParse(t, "*(all_squash)")[0]
	foreign := &mustParse(t, "*(anonuid=8,anongid=9,uidmap=0:500:10,gidmap=20:700:10)")[0]
	for name, c := range map[string]struct {
		convert func(uint32) uint32
		want    map[uint32]uint32
	}{
		"MapUID without maps":   {plain.MapUID, map[uint32]uint32{0: 0, 7: 7}},
		"UnmapGID without maps": {plain.UnmapGID, map[uint32]uint32{0: 0, 7: 7}},
		"MapUID":                {foreign.MapUID, map[uint32]uint32{0: 500, 9: 509, 10: 8}},
		"MapGID":                {foreign.MapGID, map[uint32]uint32{19: 9, 20: 700, 29: 709, 30: 9}},
		"UnmapUID":              {foreign.UnmapUID, map[uint32]uint32{0: nobody, 8: nobody, 499: nobody, 500: 0, 509: 9, 510: nobody}},
		"UnmapGID":              {foreign.UnmapGID, map[uint32]uint32{500: nobody, 705: 25}},
	} {
		for from, want := range c.want {
			if got := c.convert(from); got != want {
				t.Errorf("%s: %d gives %d, want %d", name, from, got, want)
			}
		}
	}
}

func TestInGroup(t *testing.T) {
	for gid, want := range []bool{false, false, true, true, true, false} {
		if got := id(1, 2, 3, 4).InGroup(uint32(gid)); got != want {
			t.Errorf("InGroup(%d) = %v", gid, got)
		}
	}
}
