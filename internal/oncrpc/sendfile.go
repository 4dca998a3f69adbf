package oncrpc

import (
	"errors"
	"net"
	"runtime"

	"golang.org/x/sys/unix"

	"nfsquared/internal/bufpool"
)

const fileCopyBuffer = 64 << 10

// writeFile sends what is gathered, and then a file attachment.
func (s *replySender) writeFile(a *attachment) {
	s.write()
	sent := 0
	if socket, ok := s.conn.stream.(*net.TCPConn); ok && runtime.GOOS == "linux" && !s.failed {
		sent = s.sendfile(socket, a)
	}
	if sent == a.size {
		return
	}
	// Whatever stopped sendfile, copying either gets past it or finds the cause.
	buffer := bufpool.Get(fileCopyBuffer)
	defer buffer.Release()
	for sent < a.size && !s.failed {
		piece := buffer.B[:min(a.size-sent, fileCopyBuffer)]
		if err := readOrZero(a.file, piece, a.offset+int64(sent)); err != nil {
			// The header has promised data, so only a broken connection can take it back.
			s.conn.server.warn("closed a connection: cannot read the file for its reply", "peer", s.conn.route.Peer, "error", err)
			s.fail()
			return
		}
		s.gather(piece)
		s.write()
		sent += len(piece)
	}
}

// sendfile returns how many bytes it sent before any error or the file's end.
func (s *replySender) sendfile(socket *net.TCPConn, a *attachment) (sent int) {
	out, err := socket.SyscallConn()
	if err != nil {
		return 0
	}
	in, err := a.file.SyscallConn()
	if err != nil {
		return 0
	}
	defer s.stall.stop()
	_ = in.Control(func(file uintptr) {
		// Closing the socket waits for a Write callback, so each makes one system call.
		for n := 1; n > 0 && sent < a.size; sent += max(n, 0) {
			n = 0
			_ = out.Write(func(socket uintptr) bool {
				s.stall.stop() // time spent on the disk is not the client's fault
				offset := a.offset + int64(sent)
				n, err = unix.Sendfile(int(socket), int(file), &offset, a.size-sent)
				s.stall.restart()
				return !errors.Is(err, unix.EAGAIN)
			})
		}
	})
	return sent
}
