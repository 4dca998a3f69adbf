//go:build !race

package oncrpc

import (
	"bytes"
	"io"
	"testing"
)

// The race detector makes sync.Pool drop items, hence the build constraint.
func TestServerDoesNotAllocate(t *testing.T) {
	cred := &Credentials{Flavor: AuthSys, Machine: "host", Groups: []uint32{1, 2}}
	for name, r := range map[string]*Request{
		"quick":  request(procQuick, nil),
		"worker": request(procEcho, nil),
	} {
		const pipelined = 8
		w := start(t, Limits{}).dial()
		calls, replies := bytes.Repeat(newMessage(r, cred).pieces[0], pipelined), make([]byte, pipelined*28)
		allocations := testing.AllocsPerRun(500, func() {
			w.send(calls)
			_, err := io.ReadFull(w.TCPConn, replies)
			must(t, err)
		})
		if allocations != 0 {
			t.Errorf("%s: %v allocations per %d calls", name, allocations, pipelined)
		}
	}
}
