package oncrpc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"nfsquared/internal/xdr"
)

func listenUDP(t *testing.T, address string) (*net.UDPConn, netip.AddrPort) {
	local, err := net.ResolveUDPAddr("udp", address)
	must(t, err)
	socket, err := net.ListenUDP("udp", local)
	must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	must(t, socket.SetReadDeadline(time.Now().Add(hangGuard)))
	return socket, addrPortOf(socket.LocalAddr())
}

// serveUDP opts all of f's programs in, and serves them at address.
func (f *fixture) serveUDP(t *testing.T, address string) netip.AddrPort {
	for i := range f.dispatcher.programs {
		f.dispatcher.programs[i].UDP = true
	}
	socket, bound := listenUDP(t, address)
	served := make(chan error, 1)
	go func() { served <- f.ServeUDP(socket) }()
	t.Cleanup(func() {
		f.Close()
		must(t, <-served)
	})
	return bound
}

func expectDatagram(t *testing.T, socket *net.UDPConn, want []byte) {
	t.Helper()
	got := make([]byte, maxDatagram)
	n, err := socket.Read(got)
	if err != nil || !bytes.Equal(got[:n], want) {
		t.Fatalf("got %.64x, %v; want %.64x", got[:n], err, want)
	}
}

func sendDatagram(t *testing.T, socket *net.UDPConn, to netip.AddrPort, datagram []byte) {
	t.Helper()
	_, err := socket.WriteToUDPAddrPort(datagram, to)
	must(t, err)
}

func TestUDPAnswersFromTheAddressCalled(t *testing.T) {
	f := start(t, Limits{}, serving(func(_ context.Context, c *Call) error {
		c.Reply.Fixed(fmt.Append(nil, c.Local, c.UDP, c.Peer.Addr().IsLoopback()))
		return nil
	}))
	port := f.serveUDP(t, ":0").Port()
	hosts := []string{"127.0.0.1", "::1"}
	if runtime.GOOS == "linux" {
		hosts = append(hosts, "127.0.0.7") // which is not where a reply would come from by itself
	}
	for _, host := range hosts {
		c := UDPClient{Server: netip.AddrPortFrom(netip.MustParseAddr(host), port)}
		var got raw
		err := c.Call(guarded(t), testProgram, testVersion, 0, nil, &got)
		if want := fmt.Sprint(c.Server, true, true); err != nil || string(bytes.TrimRight(got, "\x00")) != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}

func TestProgramsMustOptInToUDP(t *testing.T) {
	f := start(t, Limits{})
	socket, address := listenUDP(t, "127.0.0.1:0")
	go func() { _ = f.ServeUDP(socket) }()
	err := UDPClient{Server: address}.Call(guarded(t), testProgram, testVersion, procQuick, nil, nil)
	if rejected, ok := errors.AsType[*RejectedError](err); !ok || rejected.Accept != ProgUnavail {
		t.Errorf("got %v, want PROG_UNAVAIL", err)
	}
}

func TestUDPSharesTheReplyCache(t *testing.T) {
	f := start(t, Limits{})
	server := f.serveUDP(t, "127.0.0.1:0")
	close(f.gate)
	client, _ := listenUDP(t, "127.0.0.1:0")
	for range 2 {
		sendDatagram(t, client, server, callRecord(1, procGateOnce, nil))
		expectDatagram(t, client, replyRecord(1, words(1)))
	}
	w := f.dial()
	w.call(1, procGateOnce, nil)
	w.expect(replyRecord(1, words(1)))
}

func TestUDPDropsWhatItCannotTake(t *testing.T) {
	f := start(t, Limits{ConnectionCalls: 2})
	server := f.serveUDP(t, "127.0.0.1:0")
	client, _ := listenUDP(t, "127.0.0.1:0")
	for _, datagram := range [][]byte{
		nil, replyRecord(1, nil), callRecord(2, procQuick, make([]byte, maxDatagram)),
		callRecord(3, procGate, nil), callRecord(4, procGate, nil), callRecord(5, procGate, nil), callRecord(6, procQuick, nil),
	} {
		sendDatagram(t, client, server, datagram)
	}
	expectDatagram(t, client, replyRecord(6, nil))
	f.awaitRuns(2)
	close(f.gate)
	must(t, f.Shutdown(guarded(t)))
	if runs := f.runs.Load(); runs != 2 {
		t.Errorf("%d calls ran, want 2", runs)
	}
}

func TestShutdownAnswersUDPCallsInFlight(t *testing.T) {
	f := start(t, Limits{})
	client, _ := listenUDP(t, "127.0.0.1:0")
	sendDatagram(t, client, f.serveUDP(t, "127.0.0.1:0"), callRecord(1, procGate, nil))
	f.awaitRuns(1)
	stopped := make(chan error, 1)
	go func() { stopped <- f.Shutdown(guarded(t)) }()
	eventually(t, "the server is stopping", f.isStopping)
	close(f.gate)
	expectDatagram(t, client, replyRecord(1, words(1)))
	must(t, <-stopped)
}

func TestUDPRepliesAreBounded(t *testing.T) {
	const callSize, header = 44, 24
	for _, c := range []struct {
		peer string
		want int // the most results that it gets
	}{{"192.0.2.9:700", 3*callSize - header}, {"127.0.0.1:700", maxDatagram - header}} {
		for _, size := range []int{c.want, c.want + 4} {
			call := newCall(Route{Peer: netip.MustParseAddrPort(c.peer), UDP: true})
			must(t, call.decodeHeader(callRecord(1, procRead, words(0))))
			call.Attach(make([]byte, size), nil)
			if fits := fitsDatagram(call); fits != (size == c.want) {
				t.Errorf("%d bytes for %s fit: %v", size, c.peer, fits)
			}
		}
	}
	client := UDPClient{Server: start(t, Limits{}).serveUDP(t, "127.0.0.1:0")}
	var got raw
	if err := client.Call(guarded(t), testProgram, testVersion, procRead, words(5000), &got); err != nil || len(got) != 5000 {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
	err := client.Call(guarded(t), testProgram, testVersion, procRead, words(maxDatagram), nil)
	if rejected, ok := errors.AsType[*RejectedError](err); !ok || rejected.Accept != SystemErr {
		t.Errorf("got %v, want SYSTEM_ERR", err)
	}
}

func TestUDPClientResends(t *testing.T) {
	server, address := listenUDP(t, "127.0.0.1:0")
	var got raw
	done := make(chan error, 1)
	go func() {
		done <- UDPClient{Server: address, Resend: 100 * time.Millisecond}.Call(guarded(t), testProgram, testVersion, 7, words(8), &got)
	}()
	first := make([]byte, 100)
	n, peer, err := server.ReadFromUDPAddrPort(first)
	must(t, err)
	d := xdr.NewDecoder(first)
	xid := d.Uint32()
	expectDatagram(t, server, first[:n])
	sendDatagram(t, server, peer, replyRecord(xid+1, words(1)))
	sendDatagram(t, server, peer, replyRecord(xid, words(2)))
	if err := <-done; err != nil || !bytes.Equal(got, words(2)) || !bytes.Equal(first[:n], callRecord(xid, 7, words(8))) {
		t.Errorf("sent %x, got %x, %v", first[:n], got, err)
	}
}

func TestUDPClientGivesUp(t *testing.T) {
	silent, address := listenUDP(t, "127.0.0.1:0")
	call := func(ctx context.Context, resend time.Duration) error {
		return UDPClient{Server: address, Resend: resend}.Call(ctx, testProgram, testVersion, 0, nil, nil)
	}
	if err := call(guarded(t), time.Millisecond); !errors.Is(err, ErrConnection) {
		t.Errorf("on silence: %v", err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if err := call(ctx, time.Hour); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("when the context ends: %v", err)
	}
	must(t, silent.Close())
	if err := call(guarded(t), time.Hour); !errors.Is(err, ErrConnection) {
		t.Errorf("on a closed port: %v", err)
	}
}

func TestUDPClientSendsOneWay(t *testing.T) {
	f := start(t, Limits{})
	must(t, UDPClient{Server: f.serveUDP(t, "127.0.0.1:0")}.Send(testProgram, testVersion, procGate, nil))
	f.awaitRuns(1)
}

func FuzzPortAnswer(f *testing.F) {
	var e xdr.Encoder
	e.String("::1.8.1")
	f.Add(e.Buf)
	f.Add([]byte(slices.Concat(words(1), e.Buf, words(4, 0x74637036, 3, 0, 0, 0))))
	f.Add([]byte("192.0.2.1.0.111"))
	f.Fuzz(func(t *testing.T, answer []byte) {
		for version := uint32(2); version <= 4; version++ {
			x, d := portExchange{PortQuery: PortQuery{IPv6: true}, version: version}, xdr.NewDecoder(answer)
			x.Decode(&d)
		}
		if address, err := ParseUniversalAddress(string(answer)); err == nil {
			if again, err := ParseUniversalAddress(UniversalAddress(address)); again != address {
				t.Fatalf("%q is %v, and then %v, %v", answer, address, again, err)
			}
		}
	})
}
