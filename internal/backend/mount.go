package backend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

const (
	maxTransfer = 1 << 20
	// defaultTransfer is for a server that states no limit.
	defaultTransfer = 8 << 10

	// go-nfs reports these constants, whatever it serves.
	goNFSSize     = 1 << 62
	goNFSTransfer = 1 << 30
)

// session is one mount of the export. Once open, only pinned changes.
type session struct {
	id                uint64
	link              *link
	root              nfs3.Handle
	readMax, writeMax int
	goNFS             bool
	// pinned maps the paths of the directories that Verify went through to
	// their handles. As these are never evicted, a partition that is wiped
	// under a running server shows as a stale handle, not as a missing name.
	pinned sync.Map
}

// mount makes one attempt to open a session. The caller has the mount turn.
func (c *Client) mount(ctx context.Context) error {
	c.mu.Lock()
	t, l := c.target, c.link
	c.mu.Unlock()
	if err := context.Cause(t.ctx); err != nil {
		return unavailable(err, nil)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()

	var err error
	if l != nil {
		err = c.mountOver(ctx, l, false)
	}
	// The old link may have died unnoticed, which says nothing about the server.
	if l == nil || err != nil && l.ctx.Err() != nil {
		if l, err = c.dialLink(ctx, t); err == nil {
			err = c.mountOver(ctx, l, true)
		}
	}
	if err != nil && t.ctx.Err() == nil {
		c.stats.setTrouble(err)
	}
	return err
}

func (c *Client) credentials(addr Address) oncrpc.Credentials {
	cred := addr.Credentials(c.opts)
	cred.Machine, _ = os.Hostname() // servers go by our address, so none will do
	return cred
}

// Credentials returns the identity of opts, or the address's own, without a machine name.
func (addr Address) Credentials(opts Options) oncrpc.Credentials {
	cred := oncrpc.Credentials{Flavor: oncrpc.AuthSys, UID: opts.UID, GID: opts.GID}
	if addr.UID.Set {
		cred.UID = addr.UID.Value
	}
	if addr.GID.Set {
		cred.GID = addr.GID.Value
	}
	return cred
}

func (c *Client) dialLink(ctx context.Context, t *target) (*link, error) {
	config, err := tlsConfig(t.addr, c.opts.TLS)
	if err != nil {
		return nil, err
	}
	port, err := c.findPort(ctx, t.addr.Host, t.addr.NFSPort, nfsService)
	if err != nil {
		return nil, err
	}
	l := newLink(t, port, c.credentials(t.addr))
	l.tls, l.ordinaryPort = config, c.opts.OrdinaryPort
	l.onLost = func() { c.breakLink(l, errConnectionClosed) }
	if err = l.grow(ctx, probeLane, 1); err == nil {
		err = c.checkVersion(ctx, l)
	} else {
		err = nfsService.explain(port, err)
	}
	if err == nil {
		err = c.startLink(l)
	}
	if err != nil {
		l.end(err)
		l.close()
		return nil, err
	}
	if c.encrypted.Swap(l.tls != nil) && l.tls == nil {
		c.opts.Log.Warn("this partition is no longer reached over TLS; xprtsec=tls in its URL would forbid that", "url", t.addr.String())
	}
	return l, nil
}

// checkVersion comes before MNT, which a server of version 4 alone lacks.
func (c *Client) checkVersion(ctx context.Context, l *link) error {
	ctx, cancel := context.WithTimeout(ctx, c.opts.HangTimeout)
	defer cancel()
	err := l.control().rpc.Call(ctx, nfs3.Program, nfs3.Version, nfs3.ProcNull, nil, nil)
	if deniesAccess(err) {
		return l.refusal(ctx)
	}
	return nfsService.explain(l.port, err)
}

// mountOver mounts and verifies the export over l, which a fresh link has yet
// to be completed for.
func (c *Client) mountOver(ctx context.Context, l *link, fresh bool) error {
	s := &session{id: uniqueID.Add(1), link: l}
	trial := &store{client: c, lane: probeLane, trial: s}
	err := c.mountRoot(ctx, s)
	if err == nil {
		err = trial.learnLimits(ctx)
	}
	if err == nil && fresh {
		conns := normalConns
		if s.goNFS {
			conns = serialConns
		}
		err = nfsService.explain(l.port, l.grow(ctx, mainLane, conns))
	}
	if err != nil {
		c.breakLink(l, err)
		return err
	}
	c.neverSyncs.Store(s.goNFS)
	if c.opts.Verify != nil {
		if err := c.opts.Verify(ctx, trial); err != nil {
			return err
		}
	}
	return c.open(s)
}

// mountRoot asks the MOUNT service for the export's handle.
func (c *Client) mountRoot(ctx context.Context, s *session) error {
	l := s.link
	port, err := c.findPort(ctx, l.host(), l.addr.MountPort, mountService)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.HangTimeout)
	defer cancel()
	mountd := l.control()
	if port != l.port {
		socket, err := l.dial(ctx, port)
		if err != nil {
			return mountService.explain(port, err)
		}
		mountd = newConn(socket, l.cred, nil)
		defer mountd.close()
	}
	var res nfs3.MountRes
	err = mountd.rpc.Call(ctx, nfs3.MountProgram, nfs3.MountVersion, nfs3.MountProcMnt, &nfs3.MountArgs{Path: l.addr.Path}, &res)
	switch {
	case deniesAccess(err):
		return refusal(mountd, nil)
	case err != nil:
		return mountService.explain(port, err)
	case res.Status != nfs3.MountOK:
		return explainMountStatus(ctx, mountd, l.addr.Path, res.Status)
	case len(res.AuthFlavors) > 0 && !slices.ContainsFunc(res.AuthFlavors, weSpeak):
		return OtherSecurity.mark(errors.New("the export demands Kerberos or another kind of security that is not spoken here; export it with sec=sys"))
	}
	s.root = slices.Clone(res.Handle)
	return nil
}

func weSpeak(flavor uint32) bool {
	return flavor == uint32(oncrpc.AuthSys) || flavor == uint32(oncrpc.AuthNone)
}

// learnLimits completes the trial session with what the server says of itself.
func (st *store) learnLimits(ctx context.Context) error {
	s := st.trial
	o := st.begin(ctx)
	defer o.end()
	o.session = s
	var info nfs3.FsinfoRes
	var stat nfs3.FsstatRes
	root := &nfs3.HandleArgs{Handle: s.root}
	err := o.call(nfs3.ProcFsinfo, root, &info)
	if err == nil {
		err = o.call(nfs3.ProcFsstat, root, &stat)
	}
	switch {
	case deniesAccess(err):
		return s.link.refusal(ctx)
	case isPassing(err):
		return nfsService.explain(s.link.port, err)
	case err != nil:
		return fmt.Errorf("the export mounts, but its root cannot be used (%s); see the server's log", err.Error())
	}
	s.readMax = int(min(cmp.Or(info.ReadMax, defaultTransfer), maxTransfer))
	s.writeMax = int(min(cmp.Or(info.WriteMax, defaultTransfer), maxTransfer))
	s.goNFS = stat.TotalBytes == goNFSSize || isGoNFS(&info)
	return nil
}

// isGoNFS goes by FSINFO, which programs built on go-nfs cannot change, though they may report true sizes.
func isGoNFS(info *nfs3.FsinfoRes) bool {
	return info.MaxFileSize == goNFSSize && info.WriteMax == goNFSTransfer
}
