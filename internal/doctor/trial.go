package doctor

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
)

// This file has the checks of what lies under nfsq/, and of writing there.

const (
	trialSize    = 1<<20 + 1 // more than one call carries
	stableWrites = 5
	stableSize   = 4 << 10
)

func (e *exam) checkLabel(ctx context.Context) {
	dir, err := e.client.Stat(ctx, pool.Dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return
	case errors.Is(err, fs.ErrPermission):
		e.explainDenial(ctx)
		return
	case err != nil:
		e.explain("looking for "+pool.Dir, err)
		return
	case dir.Type != nfs3.TypeDir:
		e.note(Problem, "name-taken", "%s is not a directory, and a pool needs that name; move it away", e.export.poolDir())
		return
	}
	switch member, err := pool.Inspect(ctx, e.client); {
	case errors.Is(err, fs.ErrPermission):
		e.explainDenial(ctx)
	case errors.Is(err, backend.ErrUnavailable):
		e.explain("reading its label", err)
	case err != nil:
		e.note(Problem, "bad-label", "a pool has used it, but %v", err)
	case member != nil:
		e.describeMember(member)
		e.checkRights(ctx)
	}
}

func (e *exam) describeMember(m *pool.Membership) {
	e.report.Member = true
	state := "no gateway serves it now"
	if m.Retired {
		state = "it was drained, and that pool can add it again"
	} else if m.Gateway != "" {
		state = "a gateway on " + m.Gateway + " serves it, or did until it crashed"
	}
	e.note(Warning, "in-a-pool", "it is already partition %s of the pool %s, and no other pool will take it; %s", m.Name, m.Pool, state)
}

// checkRights asks what checkWriting would try. Whoever may read the label owns nfsq/, so only the export can forbid it.
func (e *exam) checkRights(ctx context.Context) {
	const needed = nfs3.AccessModify | nfs3.AccessExtend
	switch granted, err := e.client.Access(ctx, pool.Dir, needed); {
	case err != nil:
		e.explain("asking for its permissions", err)
	case granted != needed:
		e.explain("", nfs3.ErrROFS)
	default:
		e.note(Fine, "writable", "it says that it may be written; nothing was written to try that")
	}
}

func (e *exam) checkWriting(ctx context.Context) {
	name := pool.Dir + "/doctor-" + rand.Text()
	_, missing := e.client.Stat(ctx, pool.Dir)
	before := e.client.Stats().Errors
	err := e.client.CreateNew(ctx, name)
	made := err == nil || errors.Is(err, backend.ErrUnavailable)
	if err == nil {
		err = e.exercise(ctx, name)
	}
	switch repeated := e.client.Stats().Errors - before; {
	case errors.Is(err, fs.ErrPermission):
		e.explainDenial(ctx)
	case err != nil:
		e.explain("writing", err)
	case e.restarts.Load() > 0:
		e.note(Warning, "restarted", "its write verifier changed, as after a restart; if that goes on, clients will write everything twice: see its log")
	case repeated > 0 && !e.client.NeverSyncs():
		e.note(Warning, "unsteady", "calls had to be repeated (%d), as when a server is busy, drops connections or forgets handles; see its log", repeated)
	}
	// This must happen after an interrupt too.
	e.step(context.WithoutCancel(ctx), func(ctx context.Context) {
		if err := e.client.Remove(ctx, name); err != nil && made {
			e.note(Problem, "left-behind", "the trial file could not be removed (%v); remove it on the server", err)
		} else if errors.Is(missing, fs.ErrNotExist) {
			_ = e.client.RemoveDir(ctx, pool.Dir) // it may never have been made, or a pool has begun to use it
		}
	})
}

// exercise does to a new file what a gateway would.
func (e *exam) exercise(ctx context.Context, name string) error {
	data := make([]byte, trialSize)
	_, _ = rand.Read(data) // it never fails
	if err := e.writeAndCommit(ctx, name, data); err != nil {
		return err
	}
	took := make([]time.Duration, stableWrites)
	for i := range took {
		_, _ = rand.Read(data[:stableSize])
		start := time.Now()
		if _, err := e.client.Write(ctx, name, 0, data[:stableSize], nfs3.FileSync); err != nil {
			return err
		}
		took[i] = time.Since(start)
	}
	if err := e.readBack(ctx, name, data); err != nil {
		return err
	}
	if err := e.client.Truncate(ctx, name, stableSize); err != nil {
		return err
	}
	if err := e.readBack(ctx, name, data[:stableSize]); err != nil {
		return err
	}
	names, err := e.client.Names(ctx, pool.Dir)
	if err != nil {
		return err
	}
	if !slices.Contains(names, name[len(pool.Dir)+1:]) {
		return fmt.Errorf("%w: a new file is missing from its directory", errWrongData)
	}
	attr, err := e.client.Stat(ctx, name)
	if err != nil {
		return err
	}
	slices.Sort(took)
	e.note(Fine, "writable", "it writes, commits and reads back; a stable write takes %.1f ms", took[len(took)/2].Seconds()*1000)
	if attr.UID != e.UID {
		e.note(Fine, "squashed", "it turns uid %d into %d, which matters only to `nfsq adopt`", e.UID, attr.UID)
	}
	return nil
}

// writeAndCommit writes again, stably, what a restart of the server may have lost.
func (e *exam) writeAndCommit(ctx context.Context, name string, data []byte) error {
	_, err := e.client.Write(ctx, name, 0, data, nfs3.Unstable)
	if err == nil {
		_, err = e.client.Commit(ctx, name)
	}
	if err == nil && e.restarts.Load() > 0 {
		_, err = e.client.Write(ctx, name, 0, data, nfs3.FileSync)
	}
	return err
}

var errWrongData = errors.New("it does not give back what it was given")

func (e *exam) readBack(ctx context.Context, name string, want []byte) error {
	got := make([]byte, len(want)+1)
	n, err := e.client.ReadAt(ctx, name, got, 0)
	if err == nil && !bytes.Equal(got[:n], want) {
		return errWrongData
	}
	return err
}

// explain notes the failure of something that was being done.
func (e *exam) explain(doing string, err error) {
	switch {
	case errors.Is(err, nfs3.ErrROFS):
		e.reexport = true
		e.note(Problem, "read-only", "it is read-only; export it read-write, and check that the server's disk is mounted so")
	case errors.Is(err, nfs3.ErrDQuot):
		e.note(Problem, "full", "it is full: uid %d, or the user it is squashed to, is over its quota; raise that", e.UID)
	case pool.IsFull(err):
		e.note(Problem, "full", "it is full; free some space there")
	case errors.Is(err, errWrongData):
		e.note(Problem, "wrong-data", "%v; keep nothing on this server until its disk, memory and network are checked", err)
	case errors.Is(err, backend.ErrUnavailable):
		e.note(Problem, "stalls", "it mounts, but %s did not end within %v (%v); see its log, and check that the network passes large packets", doing, e.Timeout, err)
	default:
		e.note(Problem, "fails", "%s fails (%v); see the server's log", doing, err)
	}
}

// explainDenial finds the least change that lets the gateway in. It never proposes to take over an nfsq/ that exists.
func (e *exam) explainDenial(ctx context.Context) {
	who := fmt.Sprintf("uid %d, or the user it is squashed to,", e.UID)
	if e.UID == 0 {
		who = "root is squashed, and"
	}
	e.reexport = true
	if dir, err := e.client.Stat(ctx, pool.Dir); err == nil {
		e.export.squashTo = nfs3.Some(identity{dir.UID, dir.GID})
		e.note(Problem, "cannot-write", "%s may not use %s, which belongs to uid %d, has mode %04o and may hold a pool; "+
			"give --backend-uid %[3]d, or have the export squash to that user", who, e.export.poolDir(), dir.UID, dir.Mode&0o7777)
		return
	}
	root, err := e.client.Stat(ctx, "")
	if err != nil {
		e.note(Problem, "cannot-write", "%s may not use the export (%v)", who, err)
		return
	}
	denied := fmt.Sprintf("%s may not write to %s, which belongs to uid %d and has mode %04o", who, e.addr.Path, root.UID, root.Mode&0o7777)
	switch {
	case e.UID == 0:
		e.note(Problem, "cannot-write", "%s; export it unsquashed, or make %s for the user that root becomes", denied, e.export.poolDir())
	case root.Mode&0o001 == 0 && root.UID != e.UID: // the gateway could not reach a directory of its own there
		e.export.squashTo = nfs3.Some(identity{root.UID, root.GID})
		e.note(Problem, "cannot-write", "%s; give --backend-uid %d, or have the export squash to that user", denied, root.UID)
	default:
		e.export.makeDirFor = nfs3.Some(identity{e.UID, e.GID})
		e.note(Problem, "cannot-write", "%s; make %s for that user", denied, e.export.poolDir())
	}
}
