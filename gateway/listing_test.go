package gateway

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
)

func encoded(message xdr.Encodable) []byte {
	var e xdr.Encoder
	message.Encode(&e)
	return e.Buf
}

func TestPagesFitTheirLimits(t *testing.T) {
	r := newRig(t)
	d := r.dir(r.root, "p2.d", alice, 0o755)
	names := []string{".", ".."}
	for i := range 60 {
		names = append(names, fmt.Sprint(i, strings.Repeat("n", i*4)))
		r.dir(d, names[i+2], alice, 0o755)
	}
	for _, count := range []uint32{512, 513, 1000, 4096, 1<<32 - 1} {
		var plain, plus []string
		for args, eof := (nfs3.ReaddirArgs{Dir: d, Count: count}), false; !eof; {
			page := r.Readdir(args)
			if r.ok(page.Status); len(encoded(&page)) > int(count) || len(page.Entries) == 0 && !page.EOF {
				t.Fatalf("READDIR of %d bytes: %d bytes, %d entries", count, len(encoded(&page)), len(page.Entries))
			}
			for _, e := range page.Entries {
				plain, args.Cookie = append(plain, e.Name), e.Cookie
			}
			eof = page.EOF
		}
		for args, eof := (nfs3.ReaddirplusArgs{Dir: d, DirCount: max(count/8, 300), MaxCount: count}), false; !eof; {
			page, dirBytes := r.Readdirplus(args), 0
			for _, e := range page.Entries {
				plus, args.Cookie, dirBytes = append(plus, e.Name), e.Cookie, dirBytes+nfs3.EntrySize(e.Name)
				r.wantName(d, e.Name, e.Handle.Value)
				equal(t, "attributes of "+e.Name, e.Attr.Value, r.stat(e.Handle.Value))
			}
			if r.ok(page.Status); len(encoded(&page)) > int(count) || dirBytes > int(args.DirCount) || dirBytes == 0 && !page.EOF {
				t.Fatalf("READDIRPLUS of %d bytes: %d bytes, %d of them entries", count, len(encoded(&page)), dirBytes)
			}
			eof = page.EOF
		}
		if !slices.Equal(plain, names) || !slices.Equal(plus, names) {
			t.Errorf("in pages of %d bytes:\n%q\n%q", count, plain, plus)
		}
	}
	for _, count := range []uint32{0, 1, uint32(nfs3.DirOverhead) + 1} {
		r.want("a tiny READDIR", r.Readdir(nfs3.ReaddirArgs{Dir: d, Count: count}).Status, nfs3.ErrTooSmall)
		r.want("a tiny READDIRPLUS", r.Readdirplus(nfs3.ReaddirplusArgs{Dir: d, DirCount: count, MaxCount: count}).Status, nfs3.ErrTooSmall)
	}
}

// A listing shows once each name that is there throughout, whatever happens between its pages.
func TestCookiesAreStable(t *testing.T) {
	r := newRig(t)
	d := r.dir(r.root, "p2.d", alice, 0o755)
	const names = 200
	stays := func(i int) bool { return i%2 == 0 }
	for i := range names {
		r.file(d, fmt.Sprint(i), alice, 0o644)
	}
	first, _ := r.List(d, 1<<16)
	events := []func(*rig){(*rig).checkpoint, func(*rig) {}}
	for _, restart := range restarts {
		events = append(events, restart.do, (*rig).checkpoint)
	}

	seen := map[string]int{}
	args := nfs3.ReaddirArgs{Dir: d, Count: 600}
	for n := 0; ; n++ {
		page := r.Readdir(args)
		r.ok(page.Status)
		for _, e := range page.Entries {
			seen[e.Name]++
			var i int
			if _, err := fmt.Sscan(e.Name, &i); err == nil && !stays(i) { // as rm does, even to the entry whose cookie is next used
				r.ok(r.Remove(d, e.Name).Status)
			}
			args.Cookie = e.Cookie
		}
		if page.EOF {
			break
		}
		r.Remove(d, fmt.Sprint(names-1-2*n)) // it is ahead of the listing, or gone already
		r.file(d, fmt.Sprint("new", n), alice, 0o644)
		r.file(d, "edited", alice, 0o644)
		r.ok(r.Rename(d, "edited", d, fmt.Sprint(n*62%names)).Status)
		if n < len(events) {
			events[n](r)
		}
		args.Verifier = nfs3.Verifier{byte(n)} // Linux resumes with old ones
	}
	for name, times := range seen {
		equal(t, "times listed: "+name, times, 1)
	}
	cookies := map[string]uint64{}
	last, _ := r.List(d, 1<<16)
	for _, e := range last {
		cookies[e.Name] = e.Cookie
	}
	for i, e := range first[2:] {
		if stays(i) && (seen[e.Name] != 1 || cookies[e.Name] != e.Cookie) {
			t.Errorf("%s was listed %d times, and its cookie went from %d to %d", e.Name, seen[e.Name], e.Cookie, cookies[e.Name])
		}
	}
}
