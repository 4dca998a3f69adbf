package backend

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// nobodyAnswers reports a failure to reach a service at all.
func (o Obstacle) nobodyAnswers(what string, port uint16, err error, cure string) error {
	why := err.Error()
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		return NoSuchHost.mark(&unavailableError{fmt.Sprintf("cannot find the host %q (%s); check its name", dns.Name, dns.Err), []error{err}})
	} else if errno, ok := errors.AsType[syscall.Errno](err); ok {
		why = errno.Error()
	} else if errors.Is(err, context.DeadlineExceeded) {
		why = "timed out"
	}
	return o.mark(&unavailableError{fmt.Sprintf("no %s answers on port %d (%s); %s", what, port, why, cure), []error{err}})
}

// explain words the failure, if any, of a call to the service.
func (s service) explain(port uint16, err error) error {
	if err == nil {
		return nil
	}
	if worded := explainTLS(err); worded != nil {
		return TLSTrouble.mark(worded)
	}
	if r, ok := errors.AsType[*oncrpc.RejectedError](err); ok {
		switch r.Accept {
		case oncrpc.ProgMismatch:
			return NoVersion3.mark(fmt.Errorf("the server has no NFSv3 (its %s service speaks versions %d to %d); enable version 3 there", s.name, r.Low, r.High))
		case oncrpc.ProgUnavail:
			return WrongPort.mark(fmt.Errorf("port %d is not the %s service; correct %s= in the URL, or leave it out to ask the portmapper", port, s.name, s.option))
		}
	}
	return NoAnswer.nobodyAnswers(s.name+" server", port, err, "check that it is running, the address, and any firewall")
}

// deniesAccess recognises the ways in which servers turn a client away.
func deniesAccess(err error) bool {
	r, ok := errors.AsType[*oncrpc.RejectedError](err)
	return ok && r.Auth != oncrpc.AuthOK || errors.Is(err, fs.ErrPermission)
}

// refusal explains being turned away on c. No server says whether it objects
// to the host or to the port, so a high port gets both cures.
func refusal(c *conn, admitted []string) error {
	local := c.local()
	cure := "add this host to the export's clients, with sec=sys"
	if len(admitted) > 0 {
		cure += " (it admits " + quoteSome(admitted) + ")"
	}
	if local.Port <= lastReservedPort {
		return HostRefused.mark(fmt.Errorf("the export is refused to this host (%s); %s", local.IP, cure))
	}
	return HostOrPortRefused.mark(fmt.Errorf("the export is refused to this host (%s), or needs a reserved port; "+
		"run as root or with CAP_NET_BIND_SERVICE, or export with `insecure`; failing that, %s", local.IP, cure))
}

// explainMountStatus words a failed MNT. The list of exports settles what the
// status cannot: most servers answer ACCES for a path that is not exported.
func explainMountStatus(ctx context.Context, mountd *conn, path string, status nfs3.MountStatus) error {
	var list nfs3.ExportRes
	listed := mountd.rpc.Call(ctx, nfs3.MountProgram, nfs3.MountVersion, nfs3.MountProcExport, nil, &list) == nil
	var paths, admitted []string
	var exported, exact bool
	for _, e := range list.Exports {
		paths = append(paths, e.Path)
		if dir := strings.TrimSuffix(e.Path, "/"); strings.HasPrefix(path+"/", dir+"/") {
			exported, exact, admitted = true, exact || dir == strings.TrimSuffix(path, "/"), e.Groups
		}
	}
	denied := status == nfs3.MountErrAccess || status == nfs3.MountErrPerm
	missing := status == nfs3.MountErrNoEnt || status == nfs3.MountErrNotDir
	switch {
	case !denied && !missing:
		return fmt.Errorf("the server cannot mount %q (%w); see its log", path, status)
	case listed && len(paths) == 0:
		return NotExported.mark(fmt.Errorf("no such export: the server offers none to this host (%s); export %q to it", mountd.local().IP, path))
	case listed && !exported:
		return NotExported.mark(fmt.Errorf("no such export for this host (%s); export %q to it, or use one of %s", mountd.local().IP, path, quoteSome(paths)))
	case missing && exported:
		return NoSuchDirectory.mark(fmt.Errorf("no such directory in the export; make %q on the server, or use one of %s", path, quoteSome(paths)))
	case missing:
		return NotExported.mark(fmt.Errorf("no such export; export %q on the server, or correct the path", path))
	case exported && !exact:
		return fmt.Errorf("no such directory in the export (make %q on the server), or else %w", path, refusal(mountd, admitted))
	}
	return refusal(mountd, admitted)
}

// quoteSome fits the server's list on a line.
func quoteSome(items []string) string {
	const most = 8
	shown := slices.Clone(items[:min(len(items), most)])
	for i, item := range shown {
		shown[i] = strconv.Quote(item)
	}
	if len(items) > most {
		shown = append(shown, fmt.Sprintf("and %d more", len(items)-most))
	}
	return strings.Join(shown, ", ")
}
