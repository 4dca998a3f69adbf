package gateway

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/xdr"
)

const lastFragment = 1 << 31

func (r *rig) dial() net.Conn {
	conn, err := new(net.Dialer).DialContext(r.t.Context(), "tcp", r.gateway.Addr().String())
	testpool.Must(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	testpool.Must(r.t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return conn
}

// record frames an NFS call with AUTH_NONE.
func record(xid, procedure uint32, args []byte) []byte {
	var e xdr.Encoder
	for _, word := range []uint32{lastFragment | uint32(40+len(args)), xid, 0, 2, nfs3.Program, nfs3.Version, procedure, 0, 0, 0, 0} {
		e.Uint32(word)
	}
	return append(e.Buf, args...)
}

func TestBadClientsHurtNoOneElse(t *testing.T) {
	r := newRig(t)
	f, data := r.file(r.root, "f", alice, 0o644), noise(1, maxTransfer)
	r.put(f, 0, data)
	send := func(b []byte) net.Conn {
		conn := r.dial()
		_, err := conn.Write(b)
		testpool.Must(t, err)
		return conn
	}

	boastful := send(binary.BigEndian.AppendUint32(nil, lastFragment|(1<<31-1)))
	if _, err := boastful.Read(make([]byte, 1)); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a claim of 2 GiB did not end its connection: %v", err)
	}

	// Either kind wants more memory than all clients together may have.
	for range 150 {
		send(record(1, nfs3.ProcWrite, encoded(&nfs3.WriteArgs{Handle: f, Data: data}))[:100])
	}
	var reads []byte
	for xid := range uint32(200) {
		reads = append(reads, record(xid, nfs3.ProcRead, encoded(&nfs3.ReadArgs{Handle: f, Count: maxTransfer}))...)
	}
	for range 3 {
		send(reads) // and never reads
	}

	r.Reconnect()
	for i := range byte(4) {
		g := r.file(r.root, string('g'+rune(i)), alice, 0o644)
		r.put(g, 0, noise(i, maxTransfer))
		r.wantBytes(g, 0, noise(i, maxTransfer))
	}
}

// Bytes after the arguments are ignored, so they must not hide how much a call asks for.
func TestLargeRepliesAreReserved(t *testing.T) {
	const count = 500_000
	for procedure, args := range map[uint32]xdr.Encodable{
		nfs3.ProcRead:        &nfs3.ReadArgs{Count: count},
		nfs3.ProcReaddir:     &nfs3.ReaddirArgs{Count: count},
		nfs3.ProcReaddirplus: &nfs3.ReaddirplusArgs{MaxCount: count},
	} {
		call := &oncrpc.Call{Program: nfs3.Program, Procedure: procedure, Args: xdr.NewDecoder(slices.Concat(encoded(args), make([]byte, 4)))}
		equal(t, nfs3.ProcName(procedure), replySize(call), count)
	}
}
