package transfer

import (
	"io"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/nfsdial"
)

// on applies a fault to one procedure.
func on(faulty uint32, inject fault) fault {
	return func(procedure uint32, args raw, server forwarder) raw {
		if procedure == faulty {
			return inject(procedure, args, server)
		}
		return server(procedure, args)
	}
}

func TestGrudgingServer(t *testing.T) {
	var calls atomic.Int64
	s, pool := mount(t, func(procedure uint32, args raw, server forwarder) raw {
		switch {
		case calls.Add(1)%7 == 0:
			return encode(&nfs3.WccRes{Status: nfs3.ErrJukebox})
		case procedure == nfs3.ProcWrite:
			return server(procedure, edit(args, func(a *nfs3.WriteArgs) { a.Data = a.Data[:min(len(a.Data), 999)] }))
		case procedure == nfs3.ProcRead:
			return server(procedure, edit(args, func(a *nfs3.ReadArgs) { a.Count = 999 }))
		case procedure == nfs3.ProcCreate, procedure == nfs3.ProcMkdir, procedure == nfs3.ProcSymlink:
			return edit(server(procedure, args), func(r *nfs3.CreateRes) { r.Handle.Set, r.Attr.Set = false, false })
		case procedure == nfs3.ProcLookup:
			return edit(server(procedure, args), func(r *nfs3.LookupRes) { r.Attr.Set = false })
		case procedure == nfs3.ProcReaddirplus:
			return edit(server(procedure, args), func(r *nfs3.ReaddirplusRes) {
				for i := range r.Entries {
					r.Entries[i].Attr.Set, r.Entries[i].Handle.Set = false, i%2 == 0
				}
			})
		}
		return server(procedure, args)
	})
	src, back := plant(t, t.TempDir(), tree{"a": noise(5000), "d/b": "b", "l": "-> a"}), t.TempDir()+"/back"
	_, err := s.Put(src, "/pool/t", nil)
	check(t, err)
	wantSame(t, pool+"/t", src)
	_, err = s.Get("/pool/t", back, nil)
	check(t, err)
	wantSame(t, back, src)
}

func TestEndlessJukebox(t *testing.T) {
	s, _ := mount(t, on(nfs3.ProcLookup, func(uint32, raw, forwarder) raw { return encode(&nfs3.LookupRes{Status: nfs3.ErrJukebox}) }))
	s.patience = 0
	wantError(t, s.Cat("/pool/f", io.Discard), "nfsq status")
}

// forgetful keeps unstable writes in memory until COMMIT, and loses them in a
// restart just before the nth WRITE or COMMIT.
func forgetful(nth int) fault {
	var mu sync.Mutex // guards the rest
	var held []raw
	var verifier nfs3.Verifier
	return func(procedure uint32, args raw, server forwarder) raw {
		if procedure != nfs3.ProcWrite && procedure != nfs3.ProcCommit {
			return server(procedure, args)
		}
		mu.Lock()
		defer mu.Unlock()
		if nth--; nth == 0 {
			held, verifier = nil, nfs3.Verifier{1}
		}
		if procedure == nfs3.ProcCommit {
			for _, write := range held {
				server(nfs3.ProcWrite, write)
			}
			return encode(&nfs3.CommitRes{Verifier: verifier})
		}
		res := nfs3.WriteRes{Verifier: verifier}
		write := edit(args, func(a *nfs3.WriteArgs) { res.Count, res.Committed = uint32(len(a.Data)), a.Stable })
		if res.Committed == nfs3.Unstable {
			held = append(held, write)
		} else {
			server(procedure, write)
		}
		return encode(&res)
	}
}

func TestPutOutlastsARestart(t *testing.T) {
	content := noise(maxChunk + 1)
	src := plant(t, t.TempDir(), tree{"f": content}) + "/f"
	for nth := range 4 { // never, before either WRITE, before COMMIT
		s, pool := mount(t, forgetful(nth))
		if got, err := s.Put(src, "/pool", nil); err != nil || got.Bytes != maxChunk+1 {
			t.Errorf("restart before call %d: got %+v, %v", nth, got, err)
		}
		wantContent(t, pool+"/f", content)
	}
}

func TestFailedCopyKeepsTheOldFile(t *testing.T) {
	s, pool := mount(t, func(procedure uint32, args raw, server forwarder) raw {
		switch procedure {
		case nfs3.ProcWrite:
			return encode(&nfs3.WriteRes{Status: nfs3.ErrNoSpc})
		case nfs3.ProcRead:
			return encode(&nfs3.ReadRes{Status: nfs3.ErrIO})
		}
		return server(procedure, args)
	})
	remote, local := plant(t, pool+"/d", tree{"f": "remote"}), plant(t, t.TempDir(), tree{"f": "local"})
	for _, dst := range []string{"/pool/d/f", "/pool/d/new"} {
		_, err := s.Put(local+"/f", dst, nil)
		wantError(t, err, dst+": no space left")
	}
	_, err := s.Get("/pool/d/f", local, nil)
	wantError(t, err, "/pool/d/f: input/output error")
	for dir, want := range map[string]string{remote: "remote", local: "local"} {
		wantContent(t, dir+"/f", want)
		if entries, err := os.ReadDir(dir); err != nil || len(entries) != 1 {
			t.Errorf("%s holds %v, %v", dir, entries, err)
		}
	}
}

func TestGetStaysInItsDestination(t *testing.T) {
	outside := plant(t, t.TempDir(), tree{"precious": "old"})
	before := survey(t, outside)
	// The entries are a symlink to outside, a directory and a file, in that order.
	for _, tc := range []struct {
		renamed map[string]string
		want    string
	}{
		{map[string]string{"file": "../precious"}, "not a file name"},
		{map[string]string{"file": outside + "/precious"}, "not a file name"},
		{map[string]string{"file": "a-link/precious"}, "not a file name"},
		{map[string]string{"file": ""}, "not a file name"},
		{map[string]string{"dir": "a-link"}, "a-link: "},
	} {
		s, pool := mount(t, on(nfs3.ProcReaddirplus, func(procedure uint32, args raw, server forwarder) raw {
			return edit(server(procedure, args), func(r *nfs3.ReaddirplusRes) {
				for i, e := range r.Entries {
					if name, ok := tc.renamed[e.Name]; ok {
						r.Entries[i].Name = name
					}
				}
			})
		}))
		plant(t, pool+"/d", tree{"a-link": "-> " + outside, "dir/precious": "new", "file": "new"})
		_, err := s.Get("/pool/d", t.TempDir(), nil)
		wantError(t, err, tc.want)
		if after := survey(t, outside); len(after) != len(before) || after[""] != before[""] {
			t.Errorf("%v changed the directory outside: %v", tc.renamed, after)
		}
		wantContent(t, outside+"/precious", "old")
	}
}

func TestRepliesThatLeadNowhere(t *testing.T) {
	for _, tc := range []struct {
		procedure uint32
		reply     raw
		want      string
	}{
		{nfs3.ProcLookup, nil, "malformed"},
		{nfs3.ProcRead, raw{0, 0, 0, 0}, "malformed"},
		{nfs3.ProcRead, encode(&nfs3.ReadRes{}), "malformed"},
		{nfs3.ProcWrite, encode(&nfs3.WriteRes{}), "malformed"},
		{nfs3.ProcWrite, encode(&nfs3.WriteRes{Count: 99}), "malformed"},
		{nfs3.ProcReaddirplus, encode(&nfs3.ReaddirplusRes{}), "circles"},
	} {
		s, pool := mount(t, on(tc.procedure, func(uint32, raw, forwarder) raw { return tc.reply }))
		plant(t, pool, tree{"d/f": "text"})
		local := t.TempDir()
		_, err := s.Get("/pool/d", local, nil)
		if err == nil {
			_, err = s.Put(local, "/pool/back", nil)
		}
		wantError(t, err, tc.want)
	}
}

func TestDialErrors(t *testing.T) {
	addr, _ := serve(t, nil)
	_, err := Dial(addr, "/other")
	wantError(t, err, "mount /other from "+addr+": no such file")

	rude := listen(t)
	go func() {
		for conn, err := rude.Accept(); err == nil; conn, err = rude.Accept() {
			_, _ = io.WriteString(conn, "HTTP/1.1 400 Bad Request\r\n\r\n")
			_ = conn.Close()
		}
	}()
	_, err = Dial(rude.Addr().String(), "/pool")
	wantError(t, err, "no NFS service at "+rude.Addr().String())
}

func TestTruncatedRPCHeaderIsAnError(t *testing.T) {
	listener := listen(t)
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer func() { _ = conn.Close() }()
		reply := make([]byte, 16) // record mark, xid, REPLY, MSG_ACCEPTED, and no more
		_, _ = io.ReadFull(conn, reply[:8])
		reply[3], reply[11] = 12, 1
		_, _ = conn.Write(reply)
		_, _ = io.Copy(io.Discard, conn)
	}()
	client, err := nfsdial.TCP(listener.Addr().String(), false)
	check(t, err)
	defer client.Close()
	wantError(t, (&Session{client: client}).mount(), "malformed")
}
