package lab

import (
	"os"
	"os/exec"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// execUML replaces this process with User-Mode Linux.
//
// Version 6.1 has a fixed buffer for a processor's extended registers, and
// panics on one with more, as those with AMX have. Where it cannot read them at
// all it saves just the SSE registers, so this process gives up that one ptrace
// request. In return guests must not use AVX; guest_init.sh sees to that.
func execUML(args []string) error {
	path, err := exec.LookPath("linux.uml")
	if err != nil {
		return err
	}
	const (
		load, jumpIf, result = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
		number, firstArg     = 0, 16 // offsets in struct seccomp_data
	)
	filter := []unix.SockFilter{
		{Code: load, K: number},
		{Code: jumpIf, K: unix.SYS_PTRACE, Jf: 3},
		{Code: load, K: firstArg},
		{Code: jumpIf, K: unix.PTRACE_GETREGSET, Jf: 1},
		{Code: result, K: unix.SECCOMP_RET_ERRNO | uint32(unix.ENODEV)},
		{Code: result, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	runtime.LockOSThread() // a filter belongs to a thread
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
		return errno
	}
	return unix.Exec(path, append([]string{path}, args...), os.Environ())
}
