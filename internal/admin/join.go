package admin

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"nfsquared/internal/listen"
	"nfsquared/internal/sleep"
)

// This file has the partition server's side of joining a pool.

// AwaitRoute returns the gateway's addresses, and this host's on the way to it. It waits until ctx
// ends for both, since a gateway that has not started may have no name yet.
func (c *Client) AwaitRoute(ctx context.Context, log *slog.Logger) (gateway []netip.Addr, self netip.Addr, err error) {
	for pause := joinRetry; ; pause = min(2*pause, joinRepeat) {
		if gateway, self, err = c.route(ctx); err == nil {
			return gateway, self, nil
		}
		if pause == joinRetry && ctx.Err() == nil {
			log.Warn("waiting for the gateway; if it runs, check the host in --join", "err", err)
		}
		if sleep.For(ctx, pause) != nil {
			return nil, self, fmt.Errorf("stopped before joining: %w", err)
		}
	}
}

func (c *Client) route(ctx context.Context) (gateway []netip.Addr, self netip.Addr, err error) {
	if gateway, err = net.DefaultResolver.LookupNetIP(ctx, "ip", c.Host()); err != nil {
		return nil, self, fmt.Errorf("cannot find the gateway's host: %w", err)
	}
	for i := range gateway {
		gateway[i] = gateway[i].Unmap()
	}
	if self, err = listen.SourceFor(ctx, c.Host()); err != nil {
		return nil, self, fmt.Errorf("there is no route to the gateway: %w", err)
	}
	return gateway, self, nil
}

const (
	joinRetry  = 250 * time.Millisecond
	joinRepeat = 5 * time.Second // a gateway that restarts may have an old address
)

// StayJoined announces a partition until ctx ends. It waits for a gateway that
// is not there yet, and fails if the first answer is a refusal.
func (c *Client) StayJoined(ctx context.Context, args AddArgs, log *slog.Logger) error {
	for joined, quiet := false, false; ctx.Err() == nil; {
		p, err := Join.Call(ctx, c, args)
		refusal, refused := errors.AsType[*Refusal](err)
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
		pause := joinRepeat
		switch {
		case ctx.Err() != nil:
		case err == nil:
			if !joined {
				log.Info("joined the pool", "partition", p.Name)
			}
			joined, quiet = true, false
		case (untrusted || errors.Is(err, http.ErrSchemeMismatch)) && !joined:
			return fmt.Errorf("cannot join: %w", err)
		case refused && refusal.Status < http.StatusInternalServerError && !joined:
			return fmt.Errorf("the gateway refuses this partition: %w", err)
		default:
			if !quiet {
				log.Warn("cannot announce this partition to the gateway; trying on", "err", err)
			}
			if quiet = true; !refused || refusal.Status == http.StatusServiceUnavailable {
				pause = joinRetry
			}
		}
		_ = sleep.For(ctx, pause) // the loop sees its end
	}
	return nil
}
