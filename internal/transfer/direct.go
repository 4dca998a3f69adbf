package transfer

import (
	"context"
	"net"
	"os"
	"strconv"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// Direct is a way to a file or directory on which calls run side by side and can be given up, as a Session's cannot.
type Direct struct {
	Client              *oncrpc.Client // the caller closes it
	Name                string
	Handle              nfs3.Handle
	ReadSize, WriteSize uint32
}

// Direct finds a path, and connects anew with the session's identity and kind of port.
func (s *Session) Direct(path string, patience time.Duration) (Direct, error) {
	defer func(old time.Duration) { s.patience = old }(s.patience)
	s.patience = patience
	n, err := s.resolve(path, true)
	if err != nil {
		return Direct{}, at(path, err)
	}
	cred := oncrpc.Credentials{Flavor: oncrpc.AuthSys, Machine: "nfsq", UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	groups, err := os.Getgroups()
	for _, group := range groups {
		cred.Groups = append(cred.Groups, uint32(group))
	}
	return Direct{oncrpc.NewClient(oncrpc.ClientOptions{Cred: cred, Dial: s.dialAgain}), lastName(path), n.handle, s.readSize, s.writeSize}, err
}

func (s *Session) dialAgain(ctx context.Context) (net.Conn, error) {
	if !s.reserved {
		return new(net.Dialer).DialContext(ctx, "tcp", s.addr)
	}
	host, port, err := net.SplitHostPort(s.addr)
	if err != nil {
		return nil, err
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return nil, err
	}
	return backend.DialReserved(ctx, host, uint16(number))
}

// KindOf names a type of file.
func KindOf(t nfs3.FileType) Kind { return kinds[uint32(t)] }
