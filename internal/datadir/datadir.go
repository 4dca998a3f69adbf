// Package datadir is a gateway's own directory. Bundled partitions aside, all
// in it is disposable:
//
//	lock          held by the running gateway
//	gateway.json  which pool it served, and where the members were
//	token         admits callers of the admin API over TCP
//	admin.sock    the admin API, for whoever may enter the directory
//	index/        the Badger index
//	partitions/   the bundled partitions
//
// So a disk that is full or read-only does not stop a gateway that has run here before.
package datadir

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Default is the directory that is used when none is named.
const Default = "nfsq-data"

// Dir is a data directory that this process has locked.
type Dir struct {
	Path    string
	lock    *os.File
	trouble atomic.Pointer[error]

	mu      sync.Mutex        // guards the fields below
	unsaved map[string][]byte // files that the disk has refused so far
	retry   *time.Timer
}

// Lock makes the directory if it is missing, and keeps other gateways out until Close.
func Lock(path string) (*Dir, error) {
	d := &Dir{Path: path, unsaved: map[string][]byte{}}
	if name := d.foreignFile(); name != "" {
		return nil, fmt.Errorf("%s is not a gateway's, and a gateway would take it for its own; name an empty directory with --data", d.Join(name))
	}
	err := os.MkdirAll(path, 0o700)
	if err == nil {
		d.lock, err = os.OpenFile(d.Join("lock"), os.O_RDWR|os.O_CREATE, 0o600)
	}
	if errors.Is(err, syscall.EROFS) {
		if lock, unreadable := os.Open(d.Join("lock")); unreadable == nil {
			d.lock, err = lock, nil
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot use the data directory; name a writable one with --data: %w", err)
	}
	if err := d.takeLock(); err != nil {
		d.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("another gateway is running in %s; stop it first, or give this one its own --data", path)
		}
		return nil, fmt.Errorf("cannot lock %s; name a directory on a local disk with --data: %w", path, err)
	}
	return d, nil
}

// takeLock outwaits commands, which share the lock for a moment in inUse.
func (d *Dir) takeLock() error {
	for until := time.Now().Add(5 * time.Second); ; time.Sleep(time.Millisecond) {
		err := syscall.Flock(int(d.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if !errors.Is(err, syscall.EWOULDBLOCK) || inUse(d.Path) || time.Now().After(until) {
			return err
		}
	}
}

// inUse reports whether a gateway has locked a directory.
func inUse(dir string) bool {
	lock, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer func() { _ = lock.Close() }()
	return errors.Is(syscall.Flock(int(lock.Fd()), syscall.LOCK_SH|syscall.LOCK_NB), syscall.EWOULDBLOCK)
}

// foreignFile returns what a gateway would wipe or trust in a directory that none has used, as with --data ~.
func (d *Dir) foreignFile() string {
	exists := func(name string) bool {
		_, err := os.Lstat(d.Join(name))
		return err == nil
	}
	for _, name := range []string{"index", "token", privateDir} {
		// The lock is looked for last, because a gateway that is just starting makes it first.
		if exists(name) && !exists(memoryFile) && !exists("lock") {
			return name
		}
	}
	return ""
}

// Close lets the next gateway in.
func (d *Dir) Close() {
	d.stopSaving()
	_ = d.lock.Close()
}

// Join returns the path of a file in the directory.
func (d *Dir) Join(name string) string { return filepath.Join(d.Path, name) }

// Memory is what a gateway remembers from one run to the next.
type Memory struct {
	Nonce string   `json:"nonce"`
	Pool  string   `json:"pool,omitempty"`
	URLs  []string `json:"urls,omitempty"`
	// Former and Floor are those of pool.Options.
	Former []string `json:"former,omitempty"`
	Floor  uint64   `json:"floor,omitempty"`
}

const memoryFile = "gateway.json"

// Recall returns what was last remembered, or a new Memory.
func (d *Dir) Recall() (m Memory, err error) {
	text, err := d.read(memoryFile)
	if errors.Is(err, fs.ErrNotExist) {
		m.Nonce = rand.Text()
		return m, d.Remember(m)
	}
	if err == nil {
		err = json.Unmarshal(text, &m)
	}
	if err != nil {
		return m, fmt.Errorf("cannot read %s; remove it, and name the partitions with --partition: %w", d.Join(memoryFile), err)
	}
	return m, nil
}

// Remember stores m, now or once the disk allows.
func (d *Dir) Remember(m Memory) error {
	text, err := json.MarshalIndent(m, "", "  ")
	if err != nil {
		return err
	}
	d.keep(memoryFile, append(text, '\n'))
	return nil
}

// Identity names the gateway that runs here. A copy of the directory is another gateway.
func (d *Dir) Identity(m Memory) (string, error) {
	info, err := d.lock.Stat()
	if err != nil {
		return "", err
	}
	host, _ := os.Hostname()
	machine, _ := os.ReadFile("/etc/machine-id") // tells apart the clones of a virtual machine, where it exists
	return fmt.Sprintf("%.12x", sha256.Sum256(fmt.Appendln(machine, m.Nonce, host, info.Sys().(*syscall.Stat_t).Ino))), nil
}

// Token returns the admin API's token, which it makes on first use.
func (d *Dir) Token() (string, error) {
	text, err := d.read("token")
	if token := strings.TrimSpace(string(text)); token != "" || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return token, err
	}
	token := rand.Text()
	d.keep("token", []byte(token+"\n"))
	return token, nil
}

// Store replaces a file, atomically and durably. Only the owner can read it.
func (d *Dir) Store(name string, content []byte) error {
	next := d.Join(name + ".new")
	_ = os.Remove(next) // one that was left there keeps its mode, or is a symlink
	f, err := os.OpenFile(next, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(next, d.Join(name))
	}
	if err != nil {
		_ = os.Remove(next)
		return err
	}
	dir, err := os.Open(d.Path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
