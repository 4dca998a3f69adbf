package remote

import (
	"context"
	"errors"
	"fmt"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/view"
	"nfsquared/internal/xdr"
)

// Asker is oncrpc.Server.Ask of the gateway's own server.
type Asker func(context.Context, oncrpc.Origin, *oncrpc.Request, xdr.Decodable) (*bufpool.Buffer, error)

// pool carries calls to a directory of the gateway's own pool, or of one of its views.
type pool struct {
	path string
	ask  Asker
}

// Pool returns the source of a path such as /pool/a.
func Pool(path string, ask Asker) (*Source, error) {
	names, err := view.ParsePath(path)
	if err == nil && len(names) == 0 {
		err = errors.New(`name a volume, or a directory in one, as in pool("/pool/a")`)
	}
	path = names.String()
	return &Source{key: "pool:" + path, name: path, carrier: &pool{path, ask}}, err
}

func (p *pool) operator() oncrpc.Credentials { return oncrpc.Credentials{Flavor: oncrpc.AuthSys} }

func (p *pool) mount(ctx context.Context, _ bool) (mount, error) {
	var res nfs3.MountRes
	cred := p.operator()
	cred.Machine = errandOf(ctx).machine
	result := &outcome{Decodable: &res, own: true}
	buffer, err := p.do(ctx, &oncrpc.Request{
		Program: nfs3.MountProgram, Version: nfs3.MountVersion, Procedure: nfs3.MountProcMnt, Cred: &cred, Args: &nfs3.MountArgs{Path: p.path},
	}, result)
	buffer.Release()
	switch {
	case err != nil || result.status == nfs3.OK:
		return mount{root: res.Handle}, err
	case result.status == ErrLoop:
		return mount{}, ErrLoop
	}
	return mount{}, &Down{Source: p.path, Refused: true, Cause: fmt.Errorf("%w; name a directory, such as /pool or /pool/a", result.status)}
}

func (p *pool) do(ctx context.Context, r *oncrpc.Request, reply *outcome) (*bufpool.Buffer, error) {
	e := errandOf(ctx)
	if e.site != "" {
		r.Cred.Machine += "@" + e.site
	}
	buffer, err := p.ask(ctx, e.origin, r, reply)
	if errors.Is(err, oncrpc.ErrNoReply) {
		// A call is dropped in a failover. Even if it only prepares a change, another gateway may have run that.
		dropped := ctx.Err() == nil
		err = &Down{Source: p.path, Cause: errors.New("the pool cannot answer now; see `nfsq status`"), InDoubt: r.XID != 0 || dropped}
	}
	return buffer, err
}
