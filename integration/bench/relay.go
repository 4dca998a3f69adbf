package main

import (
	"context"
	"flag"
	"net"

	"golang.org/x/time/rate"

	"nfsquared/integration/internal/lab"
)

const (
	relayChunk = 64 << 10
	relayBurst = 4 * relayChunk // makes up for waking late
)

// bandwidth is in MiB a second.
type bandwidth = float64

func capFlag(flags *flag.FlagSet) *bandwidth {
	// Eight times this must leave the disk and the cores room to spare, or they are what gets measured.
	limit := bandwidth(12)
	positive(flags, &limit, "cap", "a capped partition's `MiB` a second, each way")
	return &limit
}

// capped puts a relay in front of each server, whose connections together pass at most limit each way.
func (one backend) capped(limit bandwidth) backend {
	return func(b *bench) lab.Export {
		export, port := one(b), lab.Port(b)
		listener, err := net.Listen("tcp", lab.Loopback(port))
		b.must(err)
		b.Cleanup(func() { _ = listener.Close() })
		go relay(listener, lab.Loopback(export.NFSPort), rate.Limit(limit*mib))
		export.NFSPort = port
		return export
	}
}

func relay(listener net.Listener, to string, limit rate.Limit) {
	up, down := rate.NewLimiter(limit, relayBurst), rate.NewLimiter(limit, relayBurst)
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		far, err := net.Dial("tcp", to)
		if err != nil {
			_ = near.Close()
			continue
		}
		go pass(far, near, up)
		go pass(near, far, down)
	}
}

// pass copies until either side fails. Closing to then ends the other direction too.
func pass(to, from net.Conn, limiter *rate.Limiter) {
	defer to.Close()
	for chunk := make([]byte, relayChunk); ; {
		n, err := from.Read(chunk)
		if err != nil || limiter.WaitN(context.Background(), n) != nil {
			return
		}
		if _, err := to.Write(chunk[:n]); err != nil {
			return
		}
	}
}
