package datadir

import (
	"context"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Where the disk has no room for a socket, an abstract one stands in, named after the lock
// file. Anyone can bind or dial such a name, so each end checks which user the other is.

// offDiskName returns the name of the socket, and who owns the directory's lock.
func offDiskName(dir string) (name string, owner uint32, err error) {
	var lock unix.Stat_t
	err = unix.Stat(filepath.Join(dir, "lock"), &lock)
	return fmt.Sprintf("@nfsq/%d/%d", lock.Dev, lock.Ino), lock.Uid, err
}

// peerIs reports whether the other end runs as root or as a certain user.
func peerIs(conn net.Conn, uid uint32) (is bool) {
	if raw, err := conn.(*net.UnixConn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
			is = err == nil && (peer.Uid == 0 || peer.Uid == uid)
		})
	}
	return is
}

// ownerOnly hangs up on other users.
type ownerOnly struct{ net.Listener }

func (l ownerOnly) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil || peerIs(conn, uint32(os.Geteuid())) {
			return conn, err
		}
		_ = conn.Close()
	}
}

func listenOffDisk(dir string) (net.Listener, error) {
	name, _, err := offDiskName(dir)
	if err != nil {
		return nil, err
	}
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: name})
	return ownerOnly{l}, err
}

func dialOffDisk(ctx context.Context, dir string) (net.Conn, error) {
	name, owner, err := offDiskName(dir)
	if err != nil {
		return nil, err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", name)
	if err != nil {
		return nil, err
	}
	if self := uint32(os.Geteuid()); !peerIs(conn, owner) || self != 0 && self != owner {
		_ = conn.Close()
		return nil, fs.ErrPermission
	}
	return conn, nil
}
