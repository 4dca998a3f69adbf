package pool

import (
	"context"
	"encoding/binary"
	"errors"
	"io/fs"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
)

// A backup that was taken while this gateway ran has its label and its owner file. So now and then the
// gateway writes the time, durably, behind the heartbeat. A partition that has an earlier one has gone back.
// Each gateway of a team has a slot of its own, unless two happen to draw the same.
const (
	markBeats = 30
	markSize  = 16
	markSlots = 256
)

func (p *Pool) markOffset() uint64 { return ownerSize + p.marker%markSlots*markSize }

var errRolledBack = errors.New("it has gone back to an earlier state, as from a backup; " +
	"put its own disk back, write it off, or restart the gateway to use it as it is")

func (p *Partition) leaveMark(ctx context.Context) {
	now := p.pool.now()
	if now-p.marked.Load() < markBeats*int64(p.pool.opts.Beat) || p.client.NeverSyncs() {
		return
	}
	mark := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(now)), p.pool.marker)
	claimed := p.claimed.Load()
	if _, err := p.client.Write(ctx, ownerName(claimed), p.pool.markOffset(), mark, nfs3.DataSync); err == nil && p.claimed.Load() == claimed {
		p.marked.Store(now)
	}
}

func (p *Partition) checkMark(ctx context.Context, store backend.Store) error {
	want := p.marked.Load()
	if want == 0 {
		return nil
	}
	mark := make([]byte, markSize)
	_, err := store.ReadAt(ctx, ownerName(p.claimed.Load()), mark, p.pool.markOffset())
	if errors.Is(err, fs.ErrNotExist) {
		return nil // the next beat finds out who has the partition
	}
	if by := binary.BigEndian.Uint64(mark[8:]); err == nil && (by == 0 || by == p.pool.marker) && int64(binary.BigEndian.Uint64(mark)) < want {
		return errRolledBack
	}
	return err
}
