package main

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"

	"nfsquared/internal/admin"
)

// faceGateway waits for a route to a gateway, and returns this host's address on it.
// Unless they are set, it makes listen a free port there, and allow the gateway alone.
func faceGateway(ctx context.Context, gateway *admin.Client, listen *string, allow *[]netip.Prefix, log *slog.Logger) (netip.Addr, error) {
	addrs, self, err := gateway.AwaitRoute(ctx, log)
	if err != nil {
		return self, err
	}
	if len(*allow) == 0 && !self.IsLoopback() { // a gateway on this host may call from any loopback address
		for _, addr := range addrs {
			*allow = append(*allow, netip.PrefixFrom(addr.WithZone(""), addr.BitLen()))
		}
	}
	*listen = cmp.Or(*listen, netip.AddrPortFrom(self, 0).String())
	return self, nil
}
