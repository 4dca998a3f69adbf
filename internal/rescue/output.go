package rescue

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"nfsquared/internal/catalog"
	"nfsquared/internal/safetext"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// output is the directory that a rescue writes. Nothing is reached by path:
// each call makes or opens one valid name in an open directory, follows no
// symlink and replaces nothing. Only its owner can enter it until the end.
type output struct {
	top  *folder
	path string
	// firstNames holds, for the time of the rescue, a link to each file that has several names.
	firstNames *folder
}

// folder is an open directory of the output.
type folder struct {
	fd      int
	name    string
	copying sync.WaitGroup
}

// outputError is a failure of the local file system.
type outputError struct {
	action string
	cause  error
}

func outputFailed(action string, err error) error {
	if err == nil {
		return nil
	}
	if withPath, ok := errors.AsType[*fs.PathError](err); ok {
		err = withPath.Err
	}
	return &outputError{action, err}
}

func (e *outputError) Error() string { return fmt.Sprintf("cannot %s: %v", e.action, e.cause) }
func (e *outputError) Unwrap() error { return e.cause }

func (e *outputError) isAny(causes ...error) bool { return slices.Contains(causes, e.cause) }
func (e *outputError) fatal() bool                { return e.isAny(unix.ENOSPC, unix.EDQUOT, unix.EROFS, unix.EIO) }
func (e *outputError) ofTheName() bool {
	return e.isAny(unix.EEXIST, unix.EINVAL, unix.EILSEQ, unix.ENAMETOOLONG)
}

func checkEmpty(path string) error {
	dir, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		defer dir.Close()
		if _, err = dir.Readdirnames(1); err == nil {
			err = errors.New("it is not empty")
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return unfit(path, err)
}

func unfit(path string, err error) error {
	return fmt.Errorf("%w; name a directory that is empty, or not there yet", outputFailed("rescue into "+safetext.Line(path), err))
}

func openOutput(path string) (*output, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, unfit(path, err)
	}
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, unfit(path, err)
	}
	// Each fails only where the directory is another user's, or the file system has no owners.
	_ = unix.Fchown(fd, os.Geteuid(), -1)
	_ = unix.Fchmod(fd, 0o700)
	return &output{top: &folder{fd: fd}, path: path}, nil
}

// close makes the output durable.
func (o *output) close() error {
	defer o.top.close()
	return outputFailed("sync "+safetext.Line(o.path), syncAll(o.top.fd))
}

// keepFirstName may fail: then linkAgain does too, and the file is copied again.
func (o *output) keepFirstName(ref xref.Ref, in *folder, name string) {
	if o.firstNames == nil {
		hidden := ".nfsq-rescue-" + rand.Text()
		if o.top.mkdir(hidden) != nil {
			return
		}
		if o.firstNames, _ = o.top.open(hidden); o.firstNames == nil {
			return
		}
	}
	_ = unix.Linkat(in.fd, name, o.firstNames.fd, ref.String(), 0)
}

func (o *output) linkAgain(ref xref.Ref, in *folder, name string) error {
	if o.firstNames == nil {
		return fs.ErrNotExist
	}
	return in.make("link it", name, func() error { return unix.Linkat(o.firstNames.fd, ref.String(), in.fd, name, 0) })
}

func (o *output) dropFirstNames() error {
	if o.firstNames == nil {
		return nil
	}
	o.firstNames.close()
	return outputFailed("remove "+o.firstNames.name, os.RemoveAll(o.path+"/"+o.firstNames.name))
}

func (f *folder) close() {
	f.copying.Wait()
	_ = unix.Close(f.fd) // it was only read
}

func (*folder) make(action, name string, call func() error) error {
	if !stored.ValidName(name) {
		return outputFailed(action, unix.EINVAL)
	}
	return outputFailed(action, call())
}

func (f *folder) mkdir(name string) error {
	return f.make("make it", name, func() error { return unix.Mkdirat(f.fd, name, 0o700) })
}

func (f *folder) open(name string) (*folder, error) {
	fd, err := unix.Openat(f.fd, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, outputFailed("open it", err)
	}
	return &folder{fd: fd, name: name}, nil
}

func (f *folder) createFile(name string) (file *os.File, err error) {
	err = f.make("make it", name, func() error {
		fd, err := unix.Openat(f.fd, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
		if err == nil {
			file = os.NewFile(uintptr(fd), name)
		}
		return err
	})
	return file, err
}

func (f *folder) symlink(name, target string) error {
	return f.make("make it", name, func() error { return unix.Symlinkat(target, f.fd, name) })
}

var specialTypes = map[xref.Kind]uint32{
	xref.BlockDevice: unix.S_IFBLK, xref.CharDevice: unix.S_IFCHR, xref.Socket: unix.S_IFSOCK, xref.FIFO: unix.S_IFIFO,
}

func (f *folder) makeSpecial(name string, r *catalog.Record) error {
	return f.make("make a "+r.Kind.String(), name, func() error {
		return mknodat(f.fd, name, specialTypes[r.Kind]|0o600, unix.Mkdev(uint32(r.Device>>32), uint32(r.Device)))
	})
}

func (f *folder) remove(name string) error {
	return outputFailed("remove it", unix.Unlinkat(f.fd, name, 0))
}

// setAttributes must come after all else that is done to name, which is of the record's kind.
func (f *folder) setAttributes(name string, r *catalog.Record) error {
	err := f.setOwnerAndTimes(name, r)
	if r.Kind == xref.Symlink {
		return err
	}
	mode := r.Mode
	if r.Kind != xref.Directory && (err != nil || os.Geteuid() != 0) {
		mode &^= unix.S_ISUID | unix.S_ISGID // they would give away our rights, not its owner's
	}
	return errors.Join(err, outputFailed("set its mode", unix.Fchmodat(f.fd, name, mode, 0)))
}

func (f *folder) setOwnerAndTimes(name string, r *catalog.Record) (err error) {
	if os.Geteuid() == 0 {
		err = outputFailed("set its owner", unix.Fchownat(f.fd, name, int(r.UID), int(r.GID), unix.AT_SYMLINK_NOFOLLOW))
	}
	times := []unix.Timespec{unix.NsecToTimespec(int64(r.Atime)), unix.NsecToTimespec(int64(r.Mtime))}
	return errors.Join(err, outputFailed("set its times", unix.UtimesNanoAt(f.fd, name, times, unix.AT_SYMLINK_NOFOLLOW)))
}
