// Package transfer lists, reads and copies the files of a pool without a
// mount, as an ordinary NFS client with the caller's own identity.
//
// It takes the transport and the XDR codec of go-nfs-client, but words the
// procedures itself, because that library's helpers lose errors, file types
// and short writes. What Put has copied is durable when it returns. Get writes
// nothing outside its destination, whatever the server sends. Neither damages
// a file that it replaces: the new one takes its name only once it is whole.
package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"
	"github.com/willscott/go-nfs-client/nfs/util"
	"github.com/willscott/go-nfs-client/nfs/xdr"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/nfsdial"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/safetext"
)

const (
	dialTimeout     = 10 * time.Second
	jukeboxPatience = 2 * time.Minute
	maxChunk        = 1 << 20
	maxGroups       = 16 // RFC 5531 appendix A
)

// Session is a connection to one export. It is for one goroutine at a time.
type Session struct {
	client    *rpc.Client
	cred      rpc.Auth
	addr      string
	reserved  bool
	export    string
	root      node
	readSize  uint32
	writeSize uint32
	patience  time.Duration // how long to retry a call that gets JUKEBOX
	gone      bool          // the library has given up reconnecting
}

type silence struct{}

func (silence) SetDebug(bool)         {}
func (silence) Errorf(string, ...any) {}
func (silence) Debugf(string, ...any) {}
func (silence) Infof(string, ...any)  {}

var tameLibrary = sync.OnceFunc(func() {
	util.DefaultLogger = silence{}
	// The library resends after this long, and a second reply to one call can
	// wedge its reader. Its own 5 s are too few for a COMMIT.
	rpc.DefaultReadTimeout = 5 * time.Minute
})

// Dial mounts export from addr, a host and port that serve both MOUNT and NFS.
func Dial(addr, export string) (*Session, error) { return dial(addr, export, false) }

// DialReserved is Dial from a port below 1024, if this process may have one.
func DialReserved(addr, export string) (*Session, error) { return dial(addr, export, true) }

func dial(addr, export string, reserved bool) (*Session, error) {
	tameLibrary()
	cred, err := ownCredentials()
	if err != nil {
		return nil, err
	}
	client, err := connect(addr, reserved)
	if err != nil {
		return nil, fmt.Errorf("no NFS service at %s: %w; check that nfsq serve runs there and admits this address", safetext.Line(addr), err)
	}
	s := &Session{client: client, cred: cred, addr: addr, reserved: reserved, export: export, patience: jukeboxPatience}
	if err := s.mount(); err != nil {
		client.Close()
		if errors.Is(err, os.ErrNotExist) {
			err = fmt.Errorf("%w; a pool path starts with its export, as in /pool/a/b", err)
		}
		return nil, fmt.Errorf("mount %s from %s: %w", safetext.Line(export), safetext.Line(addr), err)
	}
	return s, nil
}

// Close unmounts and hangs up.
func (s *Session) Close() {
	// UMNT is advisory (RFC 1813 section 5.2.3), so its failure is no matter.
	_, _ = s.exchange(nfs3.MountProgram, nfs3.MountProcUmnt, s.export)
	s.client.Close()
}

func connect(addr string, reserved bool) (*rpc.Client, error) {
	if err := probe(addr); err != nil {
		return nil, err
	}
	if client, err := nfsdial.TCP(addr, reserved); !reserved || !errors.Is(err, os.ErrPermission) {
		return client, err
	}
	return nfsdial.TCP(addr, false)
}

// probe keeps the library away from a port that is silent, speaks something
// else, or hangs up on us. It would wait for hours at the first, and can panic
// in a goroutine of its own at the others.
func probe(addr string) error {
	client := oncrpc.NewClient(oncrpc.ClientOptions{Dial: func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", addr)
	}})
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), dialTimeout)
	defer cancel()
	err := client.Call(ctx, nfs3.Program, nfs3.Version, nfs3.ProcNull, nil, nil)
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer in %v", dialTimeout)
	}
	return err
}

func ownCredentials() (rpc.Auth, error) {
	groups, err := os.Getgroups()
	if err != nil {
		return rpc.Auth{}, fmt.Errorf("list this user's groups: %w", err)
	}
	cred := struct {
		Stamp    uint32
		Machine  string
		UID, GID uint32
		Groups   []uint32
	}{Machine: "nfsq", UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	for _, group := range groups[:min(len(groups), maxGroups)] {
		cred.Groups = append(cred.Groups, uint32(group))
	}
	var body bytes.Buffer
	err = xdr.Write(&body, &cred)
	return rpc.Auth{Flavor: uint32(oncrpc.AuthSys), Body: body.Bytes()}, err
}

func (s *Session) mount() error {
	var root []byte
	if err := s.callProgram(nfs3.MountProgram, nfs3.MountProcMnt, s.export, &root); err != nil {
		return err
	}
	var info nfs.FSInfo
	if err := s.call(nfs3.ProcFsinfo, root, &info); err != nil {
		return err
	}
	if info.RTMax == 0 || info.WTMax == 0 {
		return errMalformed
	}
	s.readSize, s.writeSize = min(info.RTMax, maxChunk), min(info.WTMax, maxChunk)
	var err error
	s.root, err = s.describe(root, info.Attr)
	return err
}

var (
	errMalformed = errors.New("the server sent a malformed reply")
	errGone      = errors.New("the connection to the server is lost; check that nfsq serve still runs")
)

// call runs an NFS procedure, and reads the start of its result, after the
// status, into each of results. Any status but OK is an nfs3.Status error.
func (s *Session) call(procedure uint32, args any, results ...any) error {
	return s.callProgram(nfs3.Program, procedure, args, results...)
}

func (s *Session) callProgram(program, procedure uint32, args any, results ...any) error {
	reply, err := s.await(program, procedure, args)
	if err != nil {
		return err
	}
	return decode(reply, results...)
}

// await repeats a call while it gets JUKEBOX, and returns what follows OK.
func (s *Session) await(program, procedure uint32, args any) (io.Reader, error) {
	deadline := time.Now().Add(s.patience)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		reply, err := s.exchange(program, procedure, args)
		if err != nil {
			return nil, err
		}
		var status nfs3.Status
		if err := decode(reply, &status); err != nil {
			return nil, err
		}
		if status != nfs3.ErrJukebox {
			return reply, status.Err()
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("%w (waited %v); nfsq status shows whether a partition is down", status, s.patience)
		}
		time.Sleep(pause)
	}
}

func (s *Session) exchange(program, procedure uint32, args any) (reply io.Reader, err error) {
	if s.gone {
		return nil, errGone
	}
	defer func() {
		if recover() != nil { // as the library does on a truncated reply
			err = errMalformed
		}
	}()
	reply, err = s.client.Call(&struct {
		rpc.Header
		Args any
	}{rpc.Header{Rpcvers: 2, Prog: program, Vers: 3, Proc: procedure, Cred: s.cred}, args})
	switch {
	case err == nil:
		return reply, nil
	case err.Error() == "disconnected": // the library has no typed errors
		s.gone = true
		return nil, errGone
	default:
		return nil, fmt.Errorf("the server refused the call: %w", err)
	}
}

func decode(reply io.Reader, values ...any) error {
	for _, v := range values {
		if xdr.Read(reply, v) != nil {
			return errMalformed
		}
	}
	return nil
}
