package datadir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

const (
	socketFile = "admin.sock"
	privateDir = "admin.new"
)

// maxSocketPath is what a socket address holds on every system.
const maxSocketPath = 103

// withSocketPath calls use with a path of a directory's socket that is short enough.
func withSocketPath(dir string, use func(path string) error) error {
	path := filepath.Join(dir, socketFile)
	if path[0] == '@' {
		path = "./" + path // or it would name an abstract socket, which has no permissions
	}
	if len(path) <= maxSocketPath || runtime.GOOS != "linux" {
		return use(path)
	}
	opened, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer func() { _ = opened.Close() }()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", opened.Fd(), socketFile))
}

// Listen opens the directory's socket, for its owner alone.
func (d *Dir) Listen() (net.Listener, error) {
	l, err := d.listenOnDisk()
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO) {
		if spare, unavailable := listenOffDisk(d.Path); unavailable == nil {
			return spare, nil
		}
	}
	return l, err
}

func (d *Dir) listenOnDisk() (net.Listener, error) {
	// The directory may be open to others, so the socket is made where they cannot reach it.
	private := d.Join(privateDir)
	err := os.RemoveAll(private)
	if err == nil {
		err = os.Mkdir(private, 0o700)
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(private) }()
	var l *net.UnixListener
	err = withSocketPath(private, func(path string) (err error) {
		l, err = net.ListenUnix("unix", &net.UnixAddr{Name: path})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("cannot make a socket in %s; name a directory with a short path on a local disk with --data: %w", d.Path, err)
	}
	l.SetUnlinkOnClose(false)
	made := filepath.Join(private, socketFile)
	if err := errors.Join(os.Chmod(made, 0o600), os.Rename(made, d.Join(socketFile))); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Dial connects to the gateway that runs in a directory.
func Dial(ctx context.Context, dir string) (conn net.Conn, err error) {
	err = withSocketPath(dir, func(path string) error {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		conn, err = dialOffDisk(ctx, dir)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("the gateway in %s belongs to another user; run this as that user, or use --gateway with the token", dir)
	case err != nil && inUse(dir):
		return nil, fmt.Errorf("the gateway in %s is starting, waiting for its servers, or stopping; its log says which", dir)
	case err != nil:
		return nil, fmt.Errorf("no gateway is running in %s; start one with `nfsq serve`, or name its directory with --data%s", dir, serviceHint(dir))
	}
	return conn, nil
}

// serviceHint names the directory of the Debian package's gateway, if this machine has one.
func serviceHint(tried string) string {
	const packaged = "/var/lib/nfsq"
	if _, err := os.Stat(packaged); err != nil || tried == packaged {
		return ""
	}
	return " (the service's is " + packaged + ")"
}
