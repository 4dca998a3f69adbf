package index

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// inOwnMounts runs the test again in a process with its own mounts, and reports whether this is that process.
func inOwnMounts(t *testing.T) bool {
	const inside = "NFSQ_TEST_OWN_MOUNTS"
	if os.Getenv(inside) != "" {
		return true
	}
	t.Parallel()
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run", "^"+t.Name()+"$", "-test.timeout", "5m")
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), inside+"=1"), &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Skip("needs root, to mount a tmpfs:", err)
	} else if err != nil {
		t.Fatalf("%v:\n%.4000s", err, out)
	}
	return false
}

// The looks at the free space are turned off, as if a stranger had struck just after each.
func TestADiskThatFillsUnseenIsNoCrash(t *testing.T) {
	if !inOwnMounts(t) {
		return
	}
	for name, strike := range map[string]func(disk string){
		"never": func(string) {},
		"blocks": func(disk string) {
			f, err := os.OpenFile(filepath.Join(disk, "stranger"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
			must(t, err)
			defer f.Close()
			for zeros := make([]byte, 1<<20); err == nil; {
				_, err = f.Write(zeros)
			}
		},
		"directory": func(disk string) { must(t, os.Rename(filepath.Join(disk, "index"), filepath.Join(disk, "moved"))) },
	} {
		for _, after := range []int{0, 7, 20} {
			disk := t.TempDir()
			must(t, unix.Mount("small", disk, "tmpfs", 0, "size=48m"))
			d := openDisk(filepath.Join(disk, "index"), 0)
			must(t, d.trouble())
			d.headroom = 0
			var readers sync.WaitGroup
			readers.Go(func() {
				for err := error(nil); err == nil; time.Sleep(time.Millisecond) {
					_, err = d.Get(key(0))
				}
			})
			random := rand.NewChaCha8([32]byte{})
			for round, err := 0, error(nil); !errors.Is(err, ErrDiscarded); round++ {
				if must(t, err); round == after {
					strike(disk)
				}
				batch := NewBatch(d)
				for i := range 64 {
					value := make([]byte, 8<<10)
					_, _ = random.Read(value) // it cannot fail
					batch.Set(fmt.Appendln(nil, i, round), value)
				}
				err = batch.Flush()
			}
			readers.Wait()
			d.close()
			if _, err := os.Stat(d.dir); err == nil {
				t.Errorf("%s after %d: the files are left behind after %v", name, after, d.trouble())
			}
			must(t, unix.Unmount(disk, unix.MNT_DETACH))
		}
	}
}

func TestTheIndexReturnsToASmallDisk(t *testing.T) {
	if !inOwnMounts(t) {
		return
	}
	disk := t.TempDir()
	must(t, unix.Mount("small", disk, "tmpfs", 0, "size=60m"))
	defer func() { must(t, unix.Unmount(disk, unix.MNT_DETACH)) }()
	x := Open(filepath.Join(disk, "index"), 64<<20, slog.New(slog.DiscardHandler))
	defer x.Close()
	must(t, x.Trouble())
	await := func(troubled bool) {
		for end := time.Now().Add(time.Minute); (x.Trouble() != nil) != troubled; time.Sleep(10 * time.Millisecond) {
			if time.Now().After(end) {
				t.Fatalf("the trouble is still %v", x.Trouble())
			}
		}
	}
	filler := filepath.Join(disk, "filler")
	must(t, os.WriteFile(filler, make([]byte, 32<<20), 0o600))
	await(true)
	must(t, os.Remove(filler))
	await(false)
	x.onDisk().checkRoom()
	must(t, x.Trouble())
}

func TestOnlyTheIndexsFilesAreAllocatedWhenMapped(t *testing.T) {
	dir := t.TempDir()
	reserveBlocksIn(dir)
	for path, want := range map[string]bool{filepath.Join(dir, "own"): true, filepath.Join(t.TempDir(), "other"): false} {
		const size = 1 << 20
		f, err := os.Create(path)
		must(t, err)
		defer f.Close()
		if unix.Fallocate(int(f.Fd()), 0, 0, 1) != nil {
			t.Skip("this file system cannot allocate; set TMPDIR to another")
		}
		must(t, f.Truncate(size))
		mapped, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_WRITE, unix.MAP_SHARED)
		must(t, err)
		must(t, unix.Munmap(mapped))
		var stat unix.Stat_t
		if must(t, unix.Stat(path, &stat)); stat.Blocks*512 >= size != want {
			t.Errorf("%s has %d blocks; if x/sys was updated, see reserve_linux.go", path, stat.Blocks)
		}
	}
}
