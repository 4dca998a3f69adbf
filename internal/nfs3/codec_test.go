package nfs3

import (
	"bytes"
	"errors"
	"io/fs"
	"math"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/xdr"
)

func decode(m message, wire []byte) error {
	d := xdr.NewDecoder(wire)
	m.Decode(&d)
	return d.Err()
}

func TestNamesAreAnyBytes(t *testing.T) {
	for _, name := range []string{"naïve", "e\u0301", "日本語", "caf\xe9", "a\x00/b", strings.Repeat("\xff", 5000)} {
		where := DirOp{Dir: Handle{1}, Name: name}
		for _, m := range []message{
			&SymlinkArgs{Where: where, Target: name},
			&ReadlinkRes{Target: name},
			&ReaddirRes{Entries: []Entry{{Name: name}}},
			&ReaddirplusRes{Entries: []EntryPlus{{Name: name}}},
			&MountArgs{Path: name},
		} {
			got := blank(m)
			if err := decode(got, encode(m)); err != nil || !reflect.DeepEqual(got, m) {
				t.Errorf("%T with %.20q did not survive: %v", m, name, err)
			}
		}
	}
}

func TestTruncatedMessagesFail(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for _, tc := range messages {
		for range 10 {
			wire := encode(generate(rng, tc.ours))
			for n := range wire {
				if decode(blank(tc.ours), wire[:n]) == nil {
					t.Fatalf("%s decoded from %d of %d bytes", tc.name, n, len(wire))
				}
			}
		}
	}
}

func TestMalformedMessagesFail(t *testing.T) {
	miscounted := encode(&WriteArgs{Data: []byte("abcd")})
	miscounted[15]++
	for _, tc := range []struct {
		into message
		wire []byte
		want error
	}{
		{&WriteArgs{}, miscounted, errCountMismatch},
		{&WriteArgs{}, encode(&WriteArgs{Stable: 3}), errBadEnum},
		{&CreateArgs{}, encode(&CreateArgs{Mode: 3}), errBadEnum},
		{&SetattrArgs{}, encode(&SetattrArgs{Attr: SetAttr{Mtime: SetTime{How: 3}}}), errBadEnum},
		{&HandleArgs{}, encode(&HandleArgs{Handle: make(Handle, MaxHandle+1)}), xdr.ErrTooLong},
		{&MountRes{}, []byte{0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff}, xdr.ErrShort},
	} {
		if err := decode(tc.into, tc.wire); !errors.Is(err, tc.want) {
			t.Errorf("%T from %x: got %v, want %v", tc.into, tc.wire, err, tc.want)
		}
	}
}

func TestDirectorySizesAreExact(t *testing.T) {
	if got := len(encode(&ReaddirRes{DirAttr: Some(Attr{})})); got != DirOverhead {
		t.Errorf("an empty listing takes %d bytes, DirOverhead is %d", got, DirOverhead)
	}
	rng := rand.New(rand.NewPCG(3, 3))
	for range 200 {
		var entry EntryPlus
		fill(rng, reflect.ValueOf(&entry).Elem())
		if got := len(encode(&entry)); got != entry.Size() {
			t.Fatalf("%+v takes %d bytes, Size says %d", entry, got, entry.Size())
		}
		entry.Attr.Set, entry.Handle.Set = true, true
		if got, want := len(encode(&entry)), EntryPlusSize(entry.Name, len(entry.Handle.Value)); got != want {
			t.Fatalf("%+v takes %d bytes, EntryPlusSize says %d", entry, got, want)
		}
		if got, want := len(encode(&Entry{Name: entry.Name})), EntrySize(entry.Name); got != want {
			t.Fatalf("%q takes %d bytes, EntrySize says %d", entry.Name, got, want)
		}
	}
}

func TestDataPathDoesNotAllocate(t *testing.T) {
	wire := encode(&WriteArgs{Handle: Handle{1}, Data: make([]byte, 4096)})
	e := xdr.Encoder{Buf: make([]byte, 0, 512)}
	allocs := testing.AllocsPerRun(10, func() {
		var args WriteArgs
		d := xdr.NewDecoder(wire)
		args.Decode(&d)
		res := ReadRes{Attr: Some(Attr{}), Data: args.Data}
		e.Buf = e.Buf[:0]
		res.EncodeHead(&e)
	})
	if allocs != 0 {
		t.Errorf("%v allocations, want none", allocs)
	}
}

func TestStatusMatchesFSErrors(t *testing.T) {
	for status, want := range map[error]error{
		ErrNoEnt: fs.ErrNotExist, ErrExist: fs.ErrExist, ErrPerm: fs.ErrPermission,
		ErrAccess: fs.ErrPermission, MountErrNoEnt: fs.ErrNotExist, ErrStale: nil, ErrJukebox: nil,
	} {
		for _, target := range []error{fs.ErrNotExist, fs.ErrExist, fs.ErrPermission} {
			if got := errors.Is(status, target); got != errors.Is(want, target) {
				t.Errorf("errors.Is(%v, %v) = %v", status, target, got)
			}
		}
	}
}

func TestTimeOfClamps(t *testing.T) {
	for in, want := range map[time.Time]Time{
		time.Unix(-1, 5):    {},
		time.Unix(1<<31, 5): {1 << 31, 5},
		time.Unix(1<<32, 5): {math.MaxUint32, 999_999_999},
	} {
		if got := TimeOf(in); got != want {
			t.Errorf("TimeOf(%v) = %v, want %v", in, got, want)
		}
	}
}

// footprint returns the bytes that v refers to, spare capacity included.
func footprint(v reflect.Value) (size int) {
	switch v.Kind() {
	case reflect.String:
		size = v.Len()
	case reflect.Slice:
		size = v.Cap() * int(v.Type().Elem().Size())
		for i := range v.Len() {
			size += footprint(v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			size += footprint(v.Field(i))
		}
	default:
	}
	return size
}

// FuzzDecode covers every decoder: its first argument picks the message.
func FuzzDecode(f *testing.F) {
	rng := rand.New(rand.NewPCG(4, 4))
	for i, tc := range messages {
		for range 4 {
			f.Add(uint8(i), encode(generate(rng, tc.ours)))
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, wire []byte) {
		m := blank(messages[int(which)%len(messages)].ours)
		err := decode(m, wire)
		if size := footprint(reflect.ValueOf(m).Elem()); size > 16*len(wire)+512 {
			t.Fatalf("%T holds %d bytes for %d of input", m, size, len(wire))
		}
		if err != nil {
			return
		}
		again, canonical := blank(m), encode(m)
		if err := decode(again, canonical); err != nil || !reflect.DeepEqual(again, m) || !bytes.Equal(encode(again), canonical) {
			t.Fatalf("%+v came back as %+v: %v", m, again, err)
		}
	})
}
