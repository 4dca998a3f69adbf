package backend

import (
	"context"
	"errors"
	"fmt"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// service is a program that the server must offer, in version 3.
type service struct {
	name, option string
	program      uint32
}

var (
	nfsService   = service{"NFS", "nfsport", nfs3.Program}
	mountService = service{"MOUNT", "mountport", nfs3.MountProgram}
)

// findPort returns the given port, or if that is 0, what the portmapper says.
func (c *Client) findPort(ctx context.Context, host string, given uint16, s service) (uint16, error) {
	if given != 0 {
		return given, nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.HangTimeout)
	defer cancel()
	port, err := askPortmapper(ctx, host, c.portmapperPort, s.program)
	if rejected, ok := errors.AsType[*oncrpc.RejectedError](err); ok {
		return 0, NoPortmapper.mark(fmt.Errorf("the portmapper does not help (%w); give nfsport= and mountport= in the URL", rejected))
	}
	if errors.Is(err, oncrpc.ErrNotRegistered) { // also how a server looks while it starts
		return 0, NoVersion3.mark(&unavailableError{text: fmt.Sprintf("%s version 3 over TCP is not registered with the portmapper; "+
			"start the NFS server with version 3 enabled, or give %s= in the URL", s.name, s.option)})
	}
	if err != nil {
		return 0, NoPortmapper.nobodyAnswers("portmapper", c.portmapperPort, err,
			"start rpcbind and the NFS server there, or give nfsport= and mountport= in the URL")
	}
	return port, nil
}

func askPortmapper(ctx context.Context, host string, port uint16, program uint32) (uint16, error) {
	socket, err := dialFrom(ctx, nil, host, port)
	if err != nil {
		return 0, err
	}
	pm := newConn(socket, oncrpc.Credentials{}, nil)
	defer pm.close()
	return oncrpc.GetPort(ctx, pm.rpc, oncrpc.PortQuery{
		Program: program, Version: nfs3.Version, Protocol: oncrpc.TCP, IPv6: pm.remote().IP.To4() == nil,
	})
}
