package proof

import (
	"fmt"
	"hash/crc32"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// tree is all that clients can see of a pool, by path.
type tree map[string]object

type object struct {
	attributes
	bytes string
}

type attributes struct {
	Ref                    xref.Ref
	Cookie                 stored.Cookie
	Kind                   xref.Kind
	Mode, UID, GID, Nlink  uint32
	Size, Device, Verifier uint64
	Limit                  uint64 // of an allocation
	Target                 string
	Atime, Mtime           catalog.Time // 0 unless a test has set it
}

// Tests set times that are longAgo or earlier. Any later one comes from the clock, and differs between runs.
const longAgo = catalog.Time(1000 * time.Hour)

func setByTest(t catalog.Time) catalog.Time {
	if t > longAgo {
		return 0
	}
	return t
}

// tree lists, looks up and reads everything.
func (c *client) tree() tree {
	c.t.Helper()
	settings := maps.Clone(c.Pool.Pool.Config().Settings)
	delete(settings, engine.AdoptionSetting) // an adoption's own notes, which change as it goes
	all := tree{"(settings)": {bytes: fmt.Sprint(settings)}}
	var visit func(at string, r *catalog.Record, cookie stored.Cookie)
	visit = func(at string, r *catalog.Record, cookie stored.Cookie) {
		o := object{attributes: attributes{
			r.Ref, cookie, r.Kind, r.Mode, r.UID, r.GID, r.Nlink, r.Size, r.Device, r.Verifier, c.limitOf(r), r.Target,
			setByTest(r.Atime), setByTest(r.Mtime),
		}}
		if r.Kind == xref.File {
			o.bytes = c.read(r)
		}
		all[at] = o
		for after, more := stored.FirstCookie-1, r.Kind == xref.Directory; more; {
			page, err := c.FS.List(c.root(), r.Ref, after, 64)
			c.must(err)
			for _, e := range page.Entries {
				child, _, err := c.FS.Lookup(c.root(), r.Ref, e.Name)
				if err != nil {
					c.t.Fatalf("%s is listed, but: %v", path.Join(at, e.Name), err)
				}
				visit(path.Join(at, e.Name), child, e.Cookie)
				after = e.Cookie
			}
			more = !page.EOF
		}
	}
	visit(".", c.stat("."), 0)
	return all
}

// diff says how got differs from t, or is empty.
func (t tree) diff(got tree) string {
	both := maps.Clone(t)
	maps.Copy(both, got)
	var b strings.Builder
	for _, at := range slices.Sorted(maps.Keys(both)) {
		if t[at] != got[at] {
			fmt.Fprintf(&b, "\n  %s\n    want %v\n    got  %v", at, t[at], got[at])
		}
	}
	return b.String()
}

func (o object) String() string {
	if o == (object{}) {
		return "nothing"
	}
	return fmt.Sprintf("%+v, %d bytes with CRC %08x", o.attributes, len(o.bytes), crc32.ChecksumIEEE([]byte(o.bytes)))
}

// numberedAs blanks the numbers of the objects that old lacks: in another run they may get others.
func (t tree) numberedAs(old tree) tree {
	known := map[xref.Ref]bool{}
	for _, o := range old {
		known[o.Ref] = true
	}
	result := maps.Clone(t)
	for at, o := range result {
		if !known[o.Ref] {
			o.Ref = 0
			result[at] = o
		}
	}
	return result
}

// between reports whether a write that was cut short can have left t: each byte is old or new.
func (t tree) between(before, after tree) bool {
	if len(t) != len(before) {
		return false
	}
	for at, got := range t {
		old, want := before[at], after[at]
		if got == old {
			continue
		}
		if old == want || got.Size < old.Size || got.Size > want.Size || uint64(len(got.bytes)) != got.Size {
			return false
		}
		padded := old.bytes + strings.Repeat("\x00", len(want.bytes)-len(old.bytes))
		for i := range len(got.bytes) {
			if got.bytes[i] != padded[i] && got.bytes[i] != want.bytes[i] {
				return false
			}
		}
		if want.Size = got.Size; got.attributes != want.attributes {
			return false
		}
	}
	return true
}

func (c *client) wantTree(want tree, when string) {
	c.t.Helper()
	if diff := want.diff(c.tree()); diff != "" {
		c.t.Fatalf("%s, the tree is wrong:%s", when, diff)
	}
}
