package lab

import (
	"os"
	"os/exec"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// denial is a system call that fails when it has a certain first argument.
type denial struct {
	call, firstArg uint32
	with           unix.Errno
}

var denials = map[string]denial{
	// User-Mode Linux 6.1 has a fixed buffer for a processor's extended registers, and panics on one with more, as
	// those with AMX have. Where it cannot read them at all it saves just the SSE registers. In return guests must
	// not use AVX; guest_init.sh sees to that.
	"linux.uml": {unix.SYS_PTRACE, unix.PTRACE_GETREGSET, unix.ENODEV},
	// Chromium drops its requests whenever it hears of a change of the network, and other tests make many.
	"chromedriver": {unix.SYS_SOCKET, unix.AF_NETLINK, unix.EAFNOSUPPORT},
}

// execLimited replaces this process with a program that is denied one system call. It needs root.
func execLimited(args []string) error {
	path, err := exec.LookPath(args[0])
	if err != nil {
		return err
	}
	const (
		load, jumpIf, result = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
		number, firstArg     = 0, 16 // offsets in struct seccomp_data
	)
	denied := denials[args[0]]
	filter := []unix.SockFilter{
		{Code: load, K: number},
		{Code: jumpIf, K: denied.call, Jf: 3},
		{Code: load, K: firstArg},
		{Code: jumpIf, K: denied.firstArg, Jf: 1},
		{Code: result, K: unix.SECCOMP_RET_ERRNO | uint32(denied.with)},
		{Code: result, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	runtime.LockOSThread() // a filter belongs to a thread
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
		return errno
	}
	return unix.Exec(path, append([]string{path}, args[1:]...), os.Environ())
}
