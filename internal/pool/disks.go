package pool

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/sleep"
)

// Exports of one disk mostly show the same host and fsid. An operator can give them different ones, though, and a host
// has many names. Equal figures prove nothing, since disks are bought in pairs. So where two exports have the same
// size and free space, a file is written to one and removed again: they share a disk if both show that, to the byte.

// disksSetting maps the members that were found to share a disk to a number that they have in common.
const disksSetting = "disks"

const (
	compareBeats = 30
	// Figures that move are sampled up to maxSamples times, for a moment at which they agree.
	maxSamples = 16
	// lagBeats is how long a server may take to show a write in its figures. ZFS takes 5 s.
	lagBeats  = 8
	diskProbe = reserveDir + "/probe-disk"
)

// diskKey is equal for partitions that draw on the same space.
type diskKey struct {
	host        string
	fsid, total uint64
	found       ID // in place of host and fsid
}

func (p *Partition) diskKey(m *measurement) diskKey {
	return diskKey{host: p.Host(), fsid: m.FSID, total: m.Total}
}

// diskFindings is what the comparing of disks keeps in memory.
type diskFindings struct {
	decoded atomic.Pointer[sharedDisks]

	comparing sync.Mutex // guards apart
	apart     map[[2]diskKey]bool
}

type sharedDisks struct {
	in *Config
	of map[ID]ID
}

func (p *Pool) sharedDisks() map[ID]ID {
	config, last := p.Config(), p.reserved.disks.decoded.Load()
	if last == nil || last.in != config {
		last = &sharedDisks{in: config}
		_ = config.Setting(disksSetting, &last.of) // what cannot be read is found out again
		p.reserved.disks.decoded.Store(last)
	}
	return last.of
}

// diskAliases returns the keys that stand for those of the partitions that were found to share a disk.
func (p *Pool) diskAliases() (aliases map[diskKey]diskKey) {
	for id, found := range p.sharedDisks() {
		if part, err := p.Partition(id); err == nil {
			if m := part.space.measured.Load(); m != nil {
				if aliases == nil {
					aliases = map[diskKey]diskKey{}
				}
				aliases[part.diskKey(m)] = diskKey{total: m.Total, found: found}
			}
		}
	}
	return aliases
}

// watchDisks has the leader compare the disks from time to time, since exports get moved.
// It does so more often after a start or a new member, since busy or slow figures may take several tries.
func (p *Pool) watchDisks() {
	members, pause, left := 0, 0, 0
	for !p.opts.ReadOnly && sleep.For(p.life, p.opts.Beat) == nil {
		if n := len(p.Partitions()); n != members {
			members, pause, left = n, 2, 2
		}
		if left--; left <= 0 && p.open.Load() && p.leads() {
			p.compareDisks(p.life, lagBeats*p.opts.Beat)
			pause = min(2*pause, compareBeats)
			left = pause
		}
	}
}

// compareDisks finds out which partitions share a disk without showing it. It waits up to lag for figures to change.
func (p *Pool) compareDisks(ctx context.Context, lag time.Duration) {
	findings := &p.reserved.disks
	findings.comparing.Lock()
	defer findings.comparing.Unlock()
	if findings.apart == nil {
		findings.apart = map[[2]diskKey]bool{}
	}
	bySize, keys := map[uint64][]*Partition{}, map[*Partition]diskKey{}
	for _, part := range p.Partitions() {
		m := part.space.measured.Load()
		if m != nil && !m.Unknown && part.Writable() && !slices.Contains(slices.Collect(maps.Values(keys)), part.diskKey(m)) {
			bySize[m.Total], keys[part] = append(bySize[m.Total], part), part.diskKey(m)
		}
	}
	shared := map[ID]ID{}
	maps.Copy(shared, p.sharedDisks())
	for _, alike := range bySize {
		if len(alike) < 2 {
			continue
		}
		seen := sampleFree(ctx, alike)
		for i, a := range alike {
			for j := i + 1; j < len(alike); j++ {
				b, pair := alike[j], [2]diskKey{keys[a], keys[alike[j]]}
				switch free, agree := seen.agree(i, j); {
				case shared[a.ID] != 0 && shared[a.ID] == shared[b.ID]:
					if !agree && seen.still() && sampleFree(ctx, []*Partition{a, b}).differ() {
						delete(shared, b.ID)
					}
				case agree && !findings.apart[pair]:
					same, apart := probeDisk(ctx, a, b, free, lag)
					if findings.apart[pair] = apart; same {
						shareDisk(shared, a.ID, b.ID)
					}
				}
			}
		}
	}
	if !maps.Equal(shared, p.sharedDisks()) && p.Update(ctx, func(c *Config) error { return c.SetSetting(disksSetting, shared) }) == nil {
		p.opts.Log.Info("partitions share disks in a way that their fsids do not show; each disk counts once", "disks", shared)
		p.HoldBack()
	}
}

func shareDisk(shared map[ID]ID, a, b ID) {
	disk, other := cmp.Or(shared[a], a), shared[b]
	for id, its := range shared {
		if its == other {
			shared[id] = disk
		}
	}
	shared[a], shared[b] = disk, disk
}

// samples are the free bytes of some partitions, each time asked of all at once. There are none if one does not answer.
type samples [][]uint64

// sampleFree goes on until the figures stand still.
func sampleFree(ctx context.Context, parts []*Partition) (seen samples) {
	for len(seen) < maxSamples && !seen.still() {
		free, errs := make([]uint64, len(parts)), make([]error, len(parts))
		var all sync.WaitGroup
		for i, part := range parts {
			all.Go(func() {
				ctx, cancel := part.UnlessGone(ctx)
				defer cancel()
				s, err := part.client.Probe().Space(ctx)
				free[i], errs[i] = s.Free, err
			})
		}
		if all.Wait(); cmp.Or(errs...) != nil {
			return nil
		}
		seen = append(seen, free)
	}
	return seen
}

func (s samples) still() bool { return len(s) > 1 && slices.Equal(s[len(s)-1], s[len(s)-2]) }

// agree returns the last figure that two of the partitions gave alike.
func (s samples) agree(i, j int) (free uint64, ok bool) {
	for _, sample := range slices.Backward(s) {
		if sample[i] == sample[j] {
			return sample[i], true
		}
	}
	return 0, false
}

// differ reports whether a pair has come to rest at different figures.
func (s samples) differ() bool { return s.still() && s[len(s)-1][0] != s[len(s)-1][1] }

// probeDisk tries two partitions that have just agreed on their free space. If it cannot tell, they are neither same nor apart.
func probeDisk(ctx context.Context, a, b *Partition, free uint64, lag time.Duration) (same, apart bool) {
	ctx, cancel := a.UnlessGone(a.Fence(ctx))
	defer cancel()
	follows := func() (same, apart bool) {
		for deadline := time.Now().Add(lag); ; {
			seen := sampleFree(ctx, []*Partition{a, b})
			if now, agree := seen.agree(0, 1); seen.differ() {
				return false, true
			} else if agree && now != free {
				free = now
				return true, false
			} else if !time.Now().Before(deadline) || sleep.For(ctx, lag/lagBeats) != nil {
				return false, lag > 0 && agree // its figures are made up
			}
		}
	}
	// Random, so that it is not compressed, and is unlike what else is written to a twin.
	filler := make([]byte, (17+mathrand.IntN(47))<<12)
	_, _ = rand.Read(filler)
	err := a.client.Create(ctx, diskProbe)
	if err == nil {
		_, err = a.client.Write(ctx, diskProbe, 0, filler, nfs3.DataSync)
	}
	if err == nil {
		same, apart = follows()
	}
	if a.client.Remove(ctx, diskProbe) != nil || !same {
		return false, apart
	}
	return follows()
}
