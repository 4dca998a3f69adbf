package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

// rawClient makes NFS calls as a hard mount does, and caches nothing.
type rawClient struct {
	rpc  *oncrpc.Client
	root nfs3.Handle
	// attempt, if set, runs each attempt at a call, and may change its outcome.
	attempt func(procedure uint32, send func() error) error
}

// errCallAgain is an attempt's outcome that has the call made anew, as by a program that retries.
var errCallAgain = errors.New("still refused")

func dialRaw(t *testing.T, export lab.Export) *rawClient {
	t.Helper()
	return dialRawAs(t, export, lab.User)
}

func dialRawAs(t *testing.T, export lab.Export, id uint32) *rawClient {
	t.Helper()
	connect := func(port int) *oncrpc.Client {
		client := oncrpc.NewClient(oncrpc.ClientOptions{
			Cred: oncrpc.Credentials{Flavor: oncrpc.AuthSys, Machine: "test", UID: id, GID: id},
			Dial: func(ctx context.Context) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(export.Host, fmt.Sprint(port)))
			},
		})
		t.Cleanup(func() { client.Close() })
		return client
	}
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	var mounted nfs3.MountRes
	lab.Must(t, connect(export.MountPort).Call(ctx, nfs3.MountProgram, nfs3.MountVersion, nfs3.MountProcMnt,
		&nfs3.MountArgs{Path: export.Path}, &mounted))
	lab.Must(t, mounted.Status.Err())
	return &rawClient{rpc: connect(export.NFSPort), root: mounted.Handle}
}

// call makes a call that must succeed; status points into reply. An unanswered call is resent with its xid.
// After JUKEBOX it gets a new xid, as it does from Linux, unless an unanswered attempt may have run.
func (c *rawClient) call(ctx context.Context, procedure uint32, args xdr.Encodable, reply xdr.Decodable, status *nfs3.Status) error {
	ctx, cancel := context.WithTimeout(ctx, lab.Patience)
	defer cancel()
	request := oncrpc.Request{Program: nfs3.Program, Version: nfs3.Version, Procedure: procedure, Args: args}
	send := func() error {
		// The buffer is left to the garbage collector, because the reply points into it.
		if _, err := c.rpc.Do(ctx, &request, reply); err != nil {
			return err
		}
		return status.Err()
	}
	for unanswered, jukeboxes := 0, 0; ; time.Sleep(10 * time.Millisecond) {
		var err error
		if c.attempt != nil {
			err = c.attempt(procedure, send)
		} else {
			err = send()
		}
		switch {
		case err == nil:
			return nil
		case ctx.Err() == nil && errors.Is(err, oncrpc.ErrConnection):
			unanswered++
		case ctx.Err() == nil && errors.Is(err, errCallAgain):
			request.XID = 0
		case ctx.Err() == nil && errors.Is(err, nfs3.ErrJukebox):
			jukeboxes++
			if unanswered == 0 {
				request.XID = 0
			}
		default:
			return fmt.Errorf("%s, after %d unanswered attempts and %d JUKEBOX: %w", nfs3.ProcName(procedure), unanswered, jukeboxes, err)
		}
	}
}

// create makes a file or a directory that must be new, and returns its handle.
func (c *rawClient) create(ctx context.Context, where nfs3.DirOp, directory bool) (nfs3.Handle, error) {
	attr := nfs3.SetAttr{Mode: nfs3.Some[uint32](0o755)}
	var res nfs3.CreateRes
	var err error
	if directory {
		err = c.call(ctx, nfs3.ProcMkdir, &nfs3.MkdirArgs{Where: where, Attr: attr}, &res, &res.Status)
	} else {
		err = c.call(ctx, nfs3.ProcCreate, &nfs3.CreateArgs{Where: where, Mode: nfs3.Guarded, Attr: attr}, &res, &res.Status)
	}
	if err != nil || res.Handle.Set {
		return res.Handle.Value, err
	}
	found, err := c.lookup(ctx, where)
	return found.Handle, err
}

func (c *rawClient) lookup(ctx context.Context, where nfs3.DirOp) (nfs3.LookupRes, error) {
	var res nfs3.LookupRes
	err := c.call(ctx, nfs3.ProcLookup, &where, &res, &res.Status)
	return res, err
}

// write makes data durable: with stable WRITEs, or with unstable ones and a COMMIT, all over again
// for as long as the server's verifier changes in between.
func (c *rawClient) write(ctx context.Context, file nfs3.Handle, offset int, data []byte, stable nfs3.Stability) error {
	const chunk = 32 << 10
	for {
		verifiers := map[nfs3.Verifier]bool{}
		for done := 0; done < len(data); {
			var res nfs3.WriteRes
			args := nfs3.WriteArgs{Handle: file, Offset: uint64(offset + done), Stable: stable, Data: data[done:min(done+chunk, len(data))]}
			if err := c.call(ctx, nfs3.ProcWrite, &args, &res, &res.Status); err != nil {
				return err
			}
			if res.Count == 0 || res.Committed < stable {
				return fmt.Errorf("WRITE with stability %d took %d bytes with stability %d", stable, res.Count, res.Committed)
			}
			done += int(res.Count)
			verifiers[res.Verifier] = true
		}
		if stable != nfs3.Unstable {
			return nil
		}
		var res nfs3.CommitRes
		if err := c.call(ctx, nfs3.ProcCommit, &nfs3.CommitArgs{Handle: file}, &res, &res.Status); err != nil {
			return err
		}
		if len(verifiers) == 1 && verifiers[res.Verifier] {
			return nil
		}
	}
}

func (c *rawClient) readAll(ctx context.Context, file nfs3.Handle) ([]byte, error) {
	var data bytes.Buffer
	for {
		var res nfs3.ReadRes
		args := nfs3.ReadArgs{Handle: file, Offset: uint64(data.Len()), Count: 64 << 10}
		if err := c.call(ctx, nfs3.ProcRead, &args, &res, &res.Status); err != nil {
			return nil, err
		}
		data.Write(res.Data)
		if res.EOF || len(res.Data) == 0 {
			return data.Bytes(), nil
		}
	}
}

// list returns the names in a directory, without the dots.
func (c *rawClient) list(ctx context.Context, dir nfs3.Handle) ([]string, error) {
	var names []string
	for args := (nfs3.ReaddirArgs{Dir: dir, Count: 4096}); ; {
		var res nfs3.ReaddirRes
		if err := c.call(ctx, nfs3.ProcReaddir, &args, &res, &res.Status); err != nil {
			return nil, err
		}
		for _, entry := range res.Entries {
			if entry.Name != "." && entry.Name != ".." {
				names = append(names, entry.Name)
			}
			args.Cookie, args.Verifier = entry.Cookie, res.Verifier
		}
		if res.EOF || len(res.Entries) == 0 {
			return names, nil
		}
	}
}
