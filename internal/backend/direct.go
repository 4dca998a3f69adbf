package backend

import (
	"cmp"
	"context"
	"fmt"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// directReadBuffer is small, since a view may have thousands of sources.
const directReadBuffer = 4 << 10

// Direct is one connection to a mounted export, for a caller that speaks NFS itself. It is never redialled.
type Direct struct {
	RPC               *oncrpc.Client
	Root              nfs3.Handle
	RootAttr          nfs3.Optional[nfs3.Attr]
	ReadMax, WriteMax uint32
	GoNFS             bool

	link *link
}

// MountDirect makes one attempt, under a machine name, with the identity and TLS of opts. onLost hears when the connection breaks.
func MountDirect(ctx context.Context, addr Address, opts Options, machine string, onLost func()) (*Direct, error) {
	opts.HangTimeout = cmp.Or(opts.HangTimeout, defaultHangTimeout)
	c := &Client{opts: opts, portmapperPort: oncrpc.PortmapPort}
	config, err := tlsConfig(addr, opts.TLS)
	if err != nil {
		return nil, err
	}
	port, err := c.findPort(ctx, addr.Host, addr.NFSPort, nfsService)
	if err != nil {
		return nil, err
	}
	l := &link{addr: addr, port: port, cred: addr.Credentials(opts), tls: config, ctx: context.Background(), onLost: onLost}
	l.cred.Machine, l.readBuffer = machine, directReadBuffer
	if err := l.grow(ctx, probeLane, 1); err != nil {
		return nil, nfsService.explain(port, err)
	}
	d := &Direct{RPC: l.control().rpc, link: l}
	if err := d.mount(ctx, c); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Direct) mount(ctx context.Context, c *Client) error {
	s := &session{link: d.link}
	if err := c.mountRoot(ctx, s); err != nil {
		return err
	}
	var info nfs3.FsinfoRes
	err := d.RPC.Call(ctx, nfs3.Program, nfs3.Version, nfs3.ProcFsinfo, &nfs3.HandleArgs{Handle: s.root}, &info)
	switch {
	case deniesAccess(cmp.Or(err, info.Status.Err())):
		return d.link.refusal(ctx)
	case err != nil:
		return nfsService.explain(d.link.port, err)
	case info.Status != nfs3.OK:
		return fmt.Errorf("the export mounts, but its root cannot be used (%w); see the server's log", info.Status)
	}
	d.Root, d.RootAttr, d.GoNFS = s.root, info.Attr, isGoNFS(&info)
	d.ReadMax, d.WriteMax = min(cmp.Or(info.ReadMax, defaultTransfer), maxTransfer), min(cmp.Or(info.WriteMax, defaultTransfer), maxTransfer)
	return nil
}

// Ping calls NULL on a connection of its own, since some servers run one call at a time on each.
func (d *Direct) Ping(ctx context.Context) error {
	socket, err := dialFrom(ctx, nil, d.link.host(), d.link.port)
	if err != nil {
		return err
	}
	c := newConn(socket, d.link.cred, nil)
	defer c.close()
	if err := c.rpc.Call(ctx, nfs3.Program, nfs3.Version, nfs3.ProcNull, nil, nil); !deniesAccess(err) {
		return err
	}
	return nil // a refusal is an answer
}

// Close fails the calls under way.
func (d *Direct) Close() { d.link.close() }
