package serve

import (
	"context"
	"errors"
	"log/slog"
	"testing"

	"nfsquared/internal/access"
	"nfsquared/internal/backend"
	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

// In a failover the pool answers nothing. A change may be a resend of one that another gateway has run,
// and after JUKEBOX its client would make it anew.
func TestAChangeWaitsWhileThePoolIsSilent(t *testing.T) {
	service, err := New(Options{
		Secret: make([]byte, 32), Backend: backend.Options{Log: slog.New(slog.DiscardHandler)},
		Ask: func(context.Context, oncrpc.Origin, *oncrpc.Request, xdr.Decodable) (*bufpool.Buffer, error) {
			return nil, oncrpc.ErrNoReply
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer service.Close()
	v := service.View(2, "v", Definition{File: "v.star", Source: `root = pool("/pool")`})
	server := oncrpc.NewServer(oncrpc.ServerOptions{}, oncrpc.Program{
		Number: nfs3.Program, Version: nfs3.Version, Serve: func(ctx context.Context, call *oncrpc.Call) error {
			return v.Serve(ctx, Client{Call: call, Rule: &access.Default()[0]})
		},
	})
	defer server.Close()
	ask := func(procedure uint32, reply xdr.Decodable) error {
		buffer, err := server.Ask(t.Context(), oncrpc.Origin{}, &oncrpc.Request{
			Program: nfs3.Program, Version: nfs3.Version, Procedure: procedure, XID: 1,
			Cred: &oncrpc.Credentials{Flavor: oncrpc.AuthSys}, Args: &nfs3.DirOp{Dir: v.rootHandle(), Name: "f"},
		}, reply)
		buffer.Release()
		return err
	}
	var found nfs3.LookupRes
	if err := ask(nfs3.ProcLookup, &found); err != nil || found.Status != nfs3.ErrJukebox {
		t.Errorf("LOOKUP: %v, %v; want JUKEBOX", found.Status, err)
	}
	var removed nfs3.WccRes
	if err := ask(nfs3.ProcRemove, &removed); !errors.Is(err, oncrpc.ErrNoReply) {
		t.Errorf("REMOVE: %v, %v; want no reply", removed.Status, err)
	}
}
