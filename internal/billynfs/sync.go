package billynfs

import (
	"encoding/binary"
	"sync"

	"nfsquared/internal/nfs3"
)

// flusher runs one sync at a time, and shares each among all the callers that
// came before it began.
type flusher struct {
	running sync.Mutex // held during a sync

	mu   sync.Mutex // guards next and its full
	next *round     // the sync that has not begun
}

type round struct {
	full bool // some caller wants attributes synced too
	done chan struct{}
	err  error
}

func (f *flusher) flush(full bool, run func(full bool) error) error {
	f.mu.Lock()
	r, leads := f.next, f.next == nil
	if leads {
		r = &round{done: make(chan struct{})}
		f.next = r
	}
	r.full = r.full || full
	f.mu.Unlock()

	if leads {
		f.running.Lock()
		f.mu.Lock()
		f.next = nil
		f.mu.Unlock()
		r.err = run(r.full)
		f.running.Unlock()
		close(r.done)
	}
	<-r.done
	return r.err
}

func (s *Server) writeVerifier() (v nfs3.Verifier) {
	binary.BigEndian.PutUint64(v[:], s.verifier.Load())
	return v
}

// syncFailed makes clients send their UNSTABLE writes again. The kernel
// reports a failed write-back once, and a later sync succeeds without the data.
func (s *Server) syncFailed(n *node, err error) {
	s.verifier.Add(1)
	s.log.Error("sync failed: check the disk", "path", s.nodes.path(n), "error", err)
}

// syncFile makes f's bytes and name durable.
func (s *Server) syncFile(f *openFile, full bool) error {
	if err := s.flushFile(f, full); err != nil {
		return err
	}
	return s.syncName(f.node)
}

func (s *Server) flushFile(f *openFile, full bool) error {
	return f.flusher.flush(full, func(full bool) (err error) {
		f.dirty.Store(false)
		switch file, ok := f.file.(Syncer); {
		case !ok:
		case full:
			err = file.Sync()
		default:
			err = file.Datasync()
		}
		if err != nil {
			f.failures.Add(1)
			s.syncFailed(f.node, err)
		}
		return err
	})
}

// syncName makes the path to n durable. That takes a sync the first time even
// for an old file, since its maker may have been killed before syncing it.
func (s *Server) syncName(n *node) error {
	if n.durable.Load() {
		return nil
	}
	if err := s.syncDir(s.nodes.parent(n)); err != nil {
		return err
	}
	n.durable.Store(true)
	return nil
}

// syncDir makes a directory's entries, and the path to it, durable.
// Server.tree must not be held.
func (s *Server) syncDir(n *node) error {
	store, ok := s.store.(DirOpener)
	if !ok || s.lazyNames {
		return nil
	}
	err := n.flusher.flush(true, func(bool) error {
		dir, err := s.openDir(store, n)
		if err != nil {
			return err
		}
		defer func() { _ = dir.Close() }()
		if err = dir.Sync(); err != nil {
			s.syncFailed(n, err)
		}
		return err
	})
	if parent := s.nodes.parent(n); isStale(err) && parent != n {
		return s.syncDir(parent) // What is left to make durable is its removal.
	}
	if err != nil {
		return err
	}
	return s.syncName(n)
}

func (s *Server) openDir(store DirOpener, n *node) (Dir, error) {
	s.tree.RLock()
	defer s.tree.RUnlock()
	dir, err := s.resolve(s.nodes.handle(n))
	if err != nil {
		return nil, err
	}
	return store.OpenDir(dir.path)
}
