package integration

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
)

// makeNames creates empty files with long names in the pool's root, and checks that all so far can be found.
func makeNames(t *testing.T, g *lab.Gateway, made *int, more int) {
	t.Helper()
	client := dialRaw(t, g.Export)
	at := func(i int) nfs3.DirOp { return nfs3.DirOp{Dir: client.root, Name: fmt.Sprintf("%0200d", i)} }
	for range more {
		_, err := client.create(t.Context(), at(*made), false)
		lab.Must(t, err)
		*made++
	}
	for i := range *made {
		_, err := client.lookup(t.Context(), at(i))
		lab.Must(t, err)
	}
}

func awaitStatusWords(t *testing.T, g *lab.Gateway, words string, present bool) {
	t.Helper()
	lab.Eventually(t, fmt.Sprintf("status to say %q: %v", words, present), func() bool {
		return strings.Contains(g.Run("status"), words) == present
	})
}

const diskWarning = "its own disk"

func TestGatewayOutlivesItsOwnDisk(t *testing.T) {
	t.Parallel()
	lab.Require(t)
	const free = `rm -rf "$0"/stranger*; mount -o remount,rw "$0"`
	for name, spoil := range map[string]string{
		"full":      `cat /dev/zero >>"$0/stranger" || true`,
		"no inodes": `for i in $(seq 100); do touch "$0/stranger$i" || break; done`,
		"read-only": `mount -o remount,ro "$0" || true`, // which fails while files are open for writing
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{lab.StartBundled(t).Export}, Flags: []string{"--cache", "1M"}})
			sh := func(script string) { lab.Command{Args: []string{"sh", "-c", script, g.Data}}.Run(t) }
			g.Stop()
			sh(`mount -t tmpfs -o size=64m,nr_inodes=64 small "$0"`)
			g.Start()
			made := 0
			makeNames(t, g, &made, 50)
			awaitStatusWords(t, g, diskWarning, false)

			sh(spoil)
			makeNames(t, g, &made, 50)
			if name != "read-only" {
				awaitStatusWords(t, g, diskWarning, true)
			}
			for _, stop := range []func(){g.Kill, g.Stop} {
				stop()
				sh(`rm -rf "$0/token" "$0/admin.sock" "$0/index" 2>/dev/null;` + spoil)
				g.Start()
				makeNames(t, g, &made, 50)
				awaitStatusWords(t, g, diskWarning, true)
			}
			stranger := g.Command("status")
			stranger.NonRoot = true
			mustRefuse(t, stranger, "belongs to another user")

			token := g.Run("token")
			sh(free)
			awaitStatusWords(t, g, diskWarning, false)
			makeNames(t, g, &made, 50)
			if saved, err := os.ReadFile(filepath.Join(g.Data, "token")); string(saved) != token {
				t.Errorf("the token is %q, and %q was saved: %v", token, saved, err)
			}
		})
	}
}

func TestIdleConnectionsLeaveDescriptorsForThePool(t *testing.T) {
	t.Parallel()
	const files = 1024
	limited := filepath.Join(lab.Dir(t), "nfsq")
	lab.Must(t, os.WriteFile(limited+".sh", fmt.Appendf(nil, "#!/bin/sh\nulimit -n %d\nexec %s \"$@\"\n", files, lab.Nfsq().Args[0]), 0o644))
	lab.Command{Args: []string{"install", limited + ".sh", limited}}.Run(t) // a file that this process wrote may be busy
	g := lab.StartGateway(t, lab.GatewayOptions{Binary: limited})
	nfs, admin := lab.Loopback(g.NFSPort), strings.TrimPrefix(g.Admin, "http://")

	made := 0
	makeNames(t, g, &made, 10)
	for _, crowd := range []struct {
		network, address string
		calls            bool
	}{{"tcp", nfs, false}, {"tcp", admin, false}, {"unix", filepath.Join(g.Data, "admin.sock"), false}, {"tcp", nfs, true}} {
		for range files + 100 {
			conn, err := net.Dial(crowd.network, crowd.address)
			lab.Must(t, err)
			t.Cleanup(func() { _ = conn.Close() })
			if crowd.calls {
				callNull(t, conn)
			}
		}
		makeNames(t, g, &made, 10)
		if open, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", g.PID())); len(open) > files*3/4 {
			t.Fatalf("with a crowd at %s, %d files are open", crowd.address, len(open))
		}
		if !g.Healthy() {
			t.Fatalf("with a crowd at %s, /healthz fails", crowd.address)
		}
	}
	g.Run("put", plainTree(t, 0), "/pool/tree")
	checkThreePartitionsUp(t, g)
	awaitStatusWords(t, g, "limit on open files", true)
	awaitStatusWords(t, g, diskWarning, false)
}

// callNull makes the call that does nothing, and reads its reply.
func callNull(t *testing.T, conn net.Conn) {
	t.Helper()
	const lastFragment, rpcVersion, replySize = 1 << 31, 2, 28
	var e xdr.Encoder
	for _, word := range []uint32{lastFragment | 40, 1, 0, rpcVersion, nfs3.Program, nfs3.Version, nfs3.ProcNull, 0, 0, 0, 0} {
		e.Uint32(word)
	}
	lab.Must(t, conn.SetDeadline(time.Now().Add(lab.Patience)))
	_, err := conn.Write(e.Buf)
	if err == nil {
		_, err = io.ReadFull(conn, make([]byte, replySize))
	}
	lab.Must(t, err)
}

func TestAScriptCannotExhaustTheGateway(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayOptions{})
	const (
		doubled = "t = ()\nfor _ in range(60):\n  t = (t, t)\n"
		squared = "def place(file, partitions):\n  s = 'a' * 100000\n  return s.replace('a', s)\n"
	)
	mustRefuse(t, g.Command("policy", "set", scratchFile(t, "p.star", doubled+squared)), "p.star:1:1: cut off")
	mustRefuse(t, g.Command("view", "add", "v", scratchFile(t, "v.star", doubled+"root = {t: empty()}[t]")), "v.star:4:10: cut off")
	g.Run("policy", "set", scratchFile(t, "p.star", squared))
	made := 0
	makeNames(t, g, &made, 3)
	g.Kill()
	g.Start()
	makeNames(t, g, &made, 3)
	mustSay(t, g.Run("policy", "show"), `p\.star:3:\d+: cut off`)
}
