package backend

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
)

// maxRewrites bounds how often a stable write starts over because the server
// restarted between WRITE and COMMIT.
const maxRewrites = 8

var errVerifierUnsteady = errors.New("the server's write verifier keeps changing")

// writeHead is the arguments of WRITE without the data, which follows uncopied.
type writeHead struct{ nfs3.WriteArgs }

func (w *writeHead) Encode(e *xdr.Encoder) { w.EncodeHead(e) }

// receipt sums up the replies to some WRITEs.
type receipt struct {
	attr     nfs3.Optional[nfs3.Attr]
	weak     bool          // some data needs a COMMIT
	verifier nfs3.Verifier // under which that data was taken
	mixed    bool          // it was taken under several
}

func (r *receipt) add(other receipt) {
	if !r.attr.Set || !other.attr.Set || newer(&other.attr.Value, &r.attr.Value) {
		r.attr = other.attr
	}
	if other.weak {
		r.mixed = r.mixed || other.mixed || r.weak && r.verifier != other.verifier
		r.weak, r.verifier = true, other.verifier
	}
}

// newer orders the states of a file that is being written.
func newer(a, b *nfs3.Attr) bool {
	return cmp.Or(cmp.Compare(a.Size, b.Size), cmp.Compare(a.Mtime.Sec, b.Mtime.Sec), cmp.Compare(a.Mtime.Nsec, b.Mtime.Nsec)) >= 0
}

// Write implements Store.
func (st *store) Write(ctx context.Context, path string, off uint64, data []byte, how nfs3.Stability) (Written, error) {
	if err := checkRange(off, len(data)); err != nil {
		return Written{}, opError("write", path, err, nil)
	}
	for range maxRewrites {
		r, err := st.writeAll(ctx, path, off, data, how)
		if err != nil {
			return Written{}, err
		}
		if !r.weak || how == nfs3.Unstable {
			return Written{Stable: !r.weak, Attr: r.attr}, nil
		}
		res, err := st.commit(ctx, path)
		if err != nil {
			return Written{}, err
		}
		if !r.mixed && res.Verifier == r.verifier {
			if res.Wcc.After.Set {
				r.attr = res.Wcc.After
			}
			return Written{Stable: true, Attr: r.attr}, nil
		}
	}
	return Written{}, opError("write", path, unavailable(errVerifierUnsteady, nil), nil)
}

func (st *store) writeAll(ctx context.Context, path string, off uint64, data []byte, how nfs3.Stability) (receipt, error) {
	_, limit := st.limits()
	if len(data) <= limit {
		return st.writePiece(ctx, path, off, data, how)
	}
	var mu sync.Mutex // guards sum and partial
	var sum receipt
	partial := false // some piece came back without attributes
	err := inPieces(len(data), limit, func(from, to int) error {
		r, err := st.writePiece(ctx, path, off+uint64(from), data[from:to], how)
		mu.Lock()
		defer mu.Unlock()
		sum.add(r)
		partial = partial || !r.attr.Set
		return err
	})
	if partial {
		sum.attr = nfs3.Optional[nfs3.Attr]{}
	}
	return sum, err
}

// writePiece writes data with one call after another.
func (st *store) writePiece(ctx context.Context, path string, off uint64, data []byte, how nfs3.Stability) (sum receipt, err error) {
	for done, idle := 0, 0; err == nil; {
		err = st.run(ctx, "write", path, func(o *op) error {
			handle, err := o.resolve(path)
			if err != nil || len(data) == 0 {
				return err
			}
			rest := data[done:]
			n, r, err := o.write(handle, off+uint64(done), rest[:min(len(rest), o.session.writeMax)], how)
			if err != nil {
				return err
			}
			if n > 0 {
				done, idle = done+n, 0
				sum.add(r)
			} else if idle++; idle == maxIdleReplies {
				return misbehaved("takes no data at offset %d", off+uint64(done))
			}
			return nil
		})
		if done == len(data) {
			break
		}
	}
	return sum, err
}

func (o *op) write(handle nfs3.Handle, off uint64, data []byte, how nfs3.Stability) (int, receipt, error) {
	o.writeArgs.WriteArgs = nfs3.WriteArgs{Handle: handle, Offset: off, Stable: how, Data: data}
	res := &o.writeRes
	*res = nfs3.WriteRes{}
	buf, err := o.exchange(nfs3.ProcWrite, &o.writeArgs, data, res)
	buf.Release()
	if err != nil {
		return 0, receipt{}, goneIsStale(err)
	}
	o.client.sawVerifier(o.session.link, res.Verifier)
	if uint64(res.Count) > uint64(len(data)) {
		return 0, receipt{}, misbehaved("claims to have written %d bytes of %d", res.Count, len(data))
	}
	o.client.stats.bytesWritten.Add(uint64(res.Count))
	weak := res.Committed < max(how, nfs3.DataSync)
	return int(res.Count), receipt{attr: res.Wcc.After, weak: weak, verifier: res.Verifier}, nil
}

// Commit implements Store.
func (st *store) Commit(ctx context.Context, path string) (nfs3.Optional[nfs3.Attr], error) {
	res, err := st.commit(ctx, path)
	return res.Wcc.After, err
}

func (st *store) commit(ctx context.Context, path string) (res nfs3.CommitRes, err error) {
	err = st.run(ctx, "commit", path, func(o *op) error {
		handle, err := o.resolve(path)
		if errors.Is(err, nfs3.ErrNoEnt) {
			o.client.sawMissingFile(o.session.link)
		}
		if err != nil {
			return err
		}
		err = goneIsStale(o.call(nfs3.ProcCommit, &nfs3.CommitArgs{Handle: handle}, &res))
		if err == nil {
			o.client.sawVerifier(o.session.link, res.Verifier)
		} else if !isPassing(err) && !isStale(err) {
			o.client.sawFailedCommit()
		}
		return err
	})
	return res, err
}

// writeWatch tracks the server's write verifier (RFC 1813, section 3.3.7).
type writeWatch struct {
	// mu is held while a loss is reported and while last changes. last changes
	// after the report, so that nobody who sees the new verifier overtakes it.
	mu   sync.Mutex
	last atomic.Pointer[sighting]
}

type sighting struct {
	verifier nfs3.Verifier
	link     *link
}

func (c *Client) sawVerifier(l *link, v nfs3.Verifier) {
	w := &c.writes
	if last := w.last.Load(); last != nil && *last == (sighting{v, l}) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if last := w.last.Load(); last != nil && last.verifier != v {
		c.incarnation.Add(1)
		c.reportLoss()
	}
	w.last.Store(&sighting{v, l})
}

// sawMissingFile notes that a file to be committed is not there. If the server
// may have restarted since its verifier was last seen, the file may have been
// lost with its writes, and no COMMIT will say so.
func (c *Client) sawMissingFile(l *link) {
	w := &c.writes
	w.mu.Lock()
	defer w.mu.Unlock()
	if last := w.last.Load(); last != nil && last.link != l {
		c.reportLoss()
		w.last.Store(&sighting{last.verifier, l})
	}
}

func (c *Client) sawFailedCommit() {
	c.writes.mu.Lock()
	defer c.writes.mu.Unlock()
	c.reportLoss()
}

func (c *Client) reportLoss() {
	if c.opts.OnLoss != nil {
		c.opts.OnLoss()
	}
}
