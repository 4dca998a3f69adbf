package backend

import (
	"context"
	"math"
	"sync"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
)

const (
	// maxParallel bounds the calls that one large read or write has under way.
	maxParallel = 8
	// maxIdleReplies bounds the successful replies in a row that move nothing.
	maxIdleReplies = 4
)

// checkRange refuses offsets that a server would take for negative.
func checkRange(off uint64, n int) error {
	if off > math.MaxInt64-uint64(n) {
		return nfs3.ErrFBig
	}
	return nil
}

// readable returns how many of n bytes at off any file could have.
func readable(off uint64, n int) int {
	return int(min(uint64(max(n, 0)), math.MaxInt64-min(off, math.MaxInt64)))
}

// chunk is the result of one READ.
type chunk struct {
	data  []byte
	owner *bufpool.Buffer
	eof   bool
}

// Read implements Store.
func (st *store) Read(ctx context.Context, path string, off uint64, n int) ([]byte, *bufpool.Buffer, error) {
	n = readable(off, n)
	var first chunk
	if limit, _ := st.limits(); n <= limit {
		var err error
		if first, err = st.readChunk(ctx, path, off, n); err != nil || first.eof || len(first.data) == n {
			return first.data, first.owner, err
		}
	}
	buf := bufpool.Get(n)
	have := copy(buf.B, first.data)
	first.owner.Release()
	more, err := st.ReadAt(ctx, path, buf.B[have:], off+uint64(have))
	if err != nil {
		buf.Release()
		return nil, nil, err
	}
	return buf.B[:have+more], buf, nil
}

// ReadAt implements Store.
func (st *store) ReadAt(ctx context.Context, path string, p []byte, off uint64) (int, error) {
	p = p[:readable(off, len(p))]
	if limit, _ := st.limits(); len(p) > limit {
		return st.readSplit(ctx, path, p, off, limit)
	}
	return st.readPiece(ctx, path, p, off)
}

// limits returns the sizes to split transfers at. They need only be a guess,
// as every call is clamped to the limit of the session that it is sent in.
func (st *store) limits() (read, write int) {
	s := st.trial
	if s == nil {
		s = st.client.current.Load()
	}
	if s == nil {
		return maxTransfer, maxTransfer
	}
	return s.readMax, s.writeMax
}

func (st *store) readSplit(ctx context.Context, path string, p []byte, off uint64, limit int) (int, error) {
	var mu sync.Mutex // guards end
	end := len(p)     // where the file ends in p, as far as is known
	endAtMost := func(n int) int {
		mu.Lock()
		defer mu.Unlock()
		end = min(end, n)
		return end
	}
	err := inPieces(len(p), limit, func(from, to int) error {
		if from >= endAtMost(len(p)) {
			return nil
		}
		n, err := st.readPiece(ctx, path, p[from:to], off+uint64(from))
		if from+n < to {
			endAtMost(from + n)
		}
		return err
	})
	return end, err
}

// inPieces calls do for each piece of n bytes, several at once. After a failure
// it starts no more, but lets the others finish: an abandoned WRITE could land
// after a later one.
func inPieces(n, size int, do func(from, to int) error) error {
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(maxParallel)
	for from := 0; from < n && failed.Err() == nil; from += size {
		group.Go(func() error { return do(from, min(from+size, n)) })
	}
	return group.Wait()
}

// readPiece fills p with one call after another.
func (st *store) readPiece(ctx context.Context, path string, p []byte, off uint64) (int, error) {
	for n := 0; ; {
		c, err := st.readChunk(ctx, path, off+uint64(n), len(p)-n)
		n += copy(p[n:], c.data)
		c.owner.Release()
		if err != nil || c.eof || n == len(p) {
			return n, err
		}
	}
}

// readChunk returns at least one of the n bytes at off, or the end of the file.
func (st *store) readChunk(ctx context.Context, path string, off uint64, n int) (c chunk, err error) {
	idle := 0
	err = st.run(ctx, "read", path, func(o *op) error {
		handle, err := o.resolve(path)
		if err != nil || n == 0 {
			return err
		}
		for ; idle < maxIdleReplies; idle++ {
			if c, err = o.read(handle, off, min(n, o.session.readMax)); err != nil || c.eof || len(c.data) > 0 {
				return err
			}
		}
		return misbehaved("returns no data at offset %d, which is inside the file", off)
	})
	return c, err
}

func (o *op) read(handle nfs3.Handle, off uint64, n int) (chunk, error) {
	o.readArgs = nfs3.ReadArgs{Handle: handle, Offset: off, Count: uint32(n)}
	res := &o.readRes
	*res = nfs3.ReadRes{}
	buf, err := o.exchange(nfs3.ProcRead, &o.readArgs, nil, res)
	if err != nil {
		return chunk{}, goneIsStale(err)
	}
	got := len(res.Data)
	if got > n {
		buf.Release()
		return chunk{}, misbehaved("returned %d bytes when asked for %d", got, n)
	}
	if got > 0 {
		o.client.stats.bytesRead.Add(uint64(got))
		// Where the size contradicts the flag, one more call settles it.
		more := res.Attr.Set && res.Attr.Value.Size > off+uint64(got)
		return chunk{res.Data, buf, res.EOF && !more}, nil
	}
	buf.Release()
	if res.EOF {
		return chunk{eof: true}, nil
	}
	attr, err := o.attrOr(res.Attr, handle)
	return chunk{eof: err == nil && attr.Size <= off}, err
}
