package billynfs

import (
	"errors"
	"io"
	"math"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// Below this size a copy is cheaper than sendfile, and lets replies share a write.
const sendfileFrom = 64 << 10

func (s *Server) read(c *oncrpc.Call, args *nfs3.ReadArgs) {
	if err := s.sendData(c, args); err != nil {
		res := nfs3.ReadRes{Status: s.status(c, err)}
		res.Encode(&c.Reply)
	}
}

// sendData writes the reply to a READ, unless it fails.
func (s *Server) sendData(c *oncrpc.Call, args *nfs3.ReadArgs) error {
	f, err := s.open(args.Handle, false)
	if err != nil {
		return err
	}
	defer f.release()
	obj, err := s.stat(f)
	if err != nil {
		return err
	}
	size := uint64(obj.info.Size())
	offset := min(args.Offset, size)
	count := min(uint64(args.Count), maxTransfer, size-offset)
	res := nfs3.ReadRes{Attr: s.attr(obj), EOF: offset+count == size}

	if file, ok := f.file.(OSFiler); ok && count >= sendfileFrom {
		res.EncodeHeadFor(&c.Reply, int(count))
		f.users.Add(1)
		c.AttachFile(file.OSFile(), int64(offset), int(count), f.releaseWithoutBlocking)
		return nil
	}
	buffer := bufpool.Get(int(count))
	n, err := f.file.ReadAt(buffer.B, int64(offset))
	if err != nil && !errors.Is(err, io.EOF) {
		buffer.Release()
		return err
	}
	res.Data, res.EOF = buffer.B[:n], res.EOF || uint64(n) < count
	res.EncodeHead(&c.Reply)
	c.Attach(res.Data, buffer)
	return nil
}

// write sends no attributes from before, since writes to a file run at once.
func (s *Server) write(c *oncrpc.Call, args *nfs3.WriteArgs) {
	// Taken first, so that a sync that fails from now on outdates it.
	verifier := s.writeVerifier()
	n, after, err := s.storeData(args)
	res := nfs3.WriteRes{
		Status: s.status(c, err), Wcc: nfs3.Wcc{After: s.attr(after)},
		Count: uint32(n), Committed: args.Stable, Verifier: verifier,
	}
	res.Encode(&c.Reply)
}

func (s *Server) storeData(args *nfs3.WriteArgs) (n int, after object, err error) {
	if args.Offset > math.MaxInt64-uint64(len(args.Data)) {
		return 0, after, nfs3.ErrFBig
	}
	f, err := s.open(args.Handle, true)
	if err != nil {
		return 0, after, err
	}
	defer f.release()
	failures := f.failures.Load()
	// A short write is a success (RFC 1813, 3.3.7); writing the rest gets the error.
	if n, err = f.writeAt(args.Data, int64(args.Offset)); n == 0 && err != nil {
		return 0, after, err
	}
	if args.Stable != nfs3.Unstable {
		if err := s.syncFile(f, args.Stable == nfs3.FileSync); err != nil {
			return 0, after, err
		}
		if f.failures.Load() != failures { // Another call's sync met these bytes first.
			return 0, after, nfs3.ErrIO
		}
	}
	after, err = s.stat(f)
	return n, after, err
}

func (s *Server) commit(c *oncrpc.Call, args *nfs3.CommitArgs) {
	var after object
	f, err := s.open(args.Handle, false)
	if err == nil {
		defer f.release()
		err = s.syncFile(f, true)
	}
	if err == nil {
		after, err = s.stat(f)
	}
	res := nfs3.CommitRes{Status: s.status(c, err), Wcc: nfs3.Wcc{After: s.attr(after)}, Verifier: s.writeVerifier()}
	res.Encode(&c.Reply)
}
