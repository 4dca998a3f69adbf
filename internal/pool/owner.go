package pool

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/peer"
	"nfsquared/internal/sleep"
	"nfsquared/internal/stored"
)

// A partition belongs to the gateway that made the highest-numbered file in
// ownerDir. The owner rewrites its file on every beat and then checks that
// there is no higher one; that gives it a lease, counted from before the write.
// A stranger takes over only after the file has stood still for longer than a
// lease. Only durations are compared, never two machines' clocks.
const (
	ownerDir = Dir + "/owner"

	leaseBeats = 6
	lapseBeats = leaseBeats + 1
	ownerSize  = 512 // one sector, so a beat is never torn
)

// ErrInUse says that another gateway serves the pool.
var ErrInUse = errors.New("another gateway is serving this pool")

// owner is the content of an owner file: JSON in a frame.
type owner struct {
	Gateway  string `json:"gateway"` // the same again after a restart in the same directory
	Host     string `json:"host"`
	Beat     uint64 `json:"beat"`
	Released bool   `json:"released,omitempty"`
}

// claim is this gateway's hold on one partition.
type claim struct {
	store    backend.Store
	interval time.Duration
	self     owner
	number   uint64
	lapsed   uint64 // the highest file whose owner was last found to be gone
	shared   bool   // the other gateways of a team beat in the same file
}

func ownerName(number uint64) string { return ownerDir + "/" + strconv.FormatUint(number, 10) }

func ownerNumbers(ctx context.Context, store backend.Store) (numbers []uint64, err error) {
	names, err := store.Names(ctx, ownerDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, name := range names {
		if n, err := strconv.ParseUint(name, 10, 64); err == nil && n != standbyNumber {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers, nil
}

// owners is what the owner files held at one moment.
type owners struct {
	content map[uint64]string // without those that were never written
	highest uint64
}

func readOwners(ctx context.Context, store backend.Store) (owners, error) {
	seen := owners{content: map[uint64]string{}}
	numbers, err := ownerNumbers(ctx, store)
	if err != nil {
		return seen, err
	}
	for _, number := range numbers {
		b := make([]byte, ownerSize)
		n, err := store.ReadAt(ctx, ownerName(number), b, 0)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return seen, err
		}
		if seen.highest = number; strings.Trim(string(b[:n]), "\x00") != "" {
			seen.content[number] = string(b[:n])
		}
	}
	return seen, nil
}

// current returns the owner. One whose file cannot be read is a stranger.
func (o owners) current() owner {
	if len(o.content) == 0 {
		return owner{Released: true}
	}
	var last owner
	payload, _ := stored.OpenFrame([]byte(o.content[slices.Max(slices.Collect(maps.Keys(o.content)))]), 0)
	if json.Unmarshal(payload, &last) != nil {
		return owner{}
	}
	last.Host = strings.TrimSuffix(last.Host, upgradeHint)
	return last
}

// awaitLapse returns the owner files once their owner is known to be gone: it
// let go, it was this gateway before a restart, or it was silent for beats.
func (c *claim) awaitLapse(ctx context.Context, beats int, waiting func()) (owners, error) {
	first, err := readOwners(ctx, c.store)
	if last := first.current(); err != nil || last.Released || last.Gateway == c.self.Gateway {
		return first, err
	}
	for start := time.Now(); ; {
		if err := sleep.For(ctx, c.interval/4); err != nil {
			return first, err
		}
		lapsed := time.Since(start) > time.Duration(beats)*c.interval
		now, err := readOwners(ctx, c.store)
		switch {
		case err != nil || now.current().Released || c.shared && now.current().Gateway == c.self.Gateway:
			return now, err
		case !maps.Equal(now.content, first.content):
			return now, c.refusal(now.current())
		case lapsed:
			return now, nil
		case time.Since(start) > lateBeats*c.interval: // a live owner would have shown itself
			waiting()
		}
	}
}

func (c *claim) refusal(other owner) error {
	cure := "stop it first, or mount that one"
	switch version := peer.VersionOf(other.Gateway); {
	case version != 0 && version != peer.Version:
		cure = peer.Mismatch(version)
	case version != 0:
		cure = "it is one of a cluster, so give this one the same --etcd, or stop them all first"
	case c.shared:
		cure = "it runs without --etcd, so stop it first"
	}
	return fmt.Errorf("%w, on host %q; %s", ErrInUse, other.Host, cure)
}

// take makes this gateway the owner. It calls waiting if that will take a while.
func (c *claim) take(ctx context.Context, spare *reserve, waiting func()) error {
	before, err := c.awaitLapse(ctx, lapseBeats, waiting)
	if err != nil {
		return err
	}
	c.lapsed = before.highest
	if last := before.current(); c.shared && last.Gateway == c.self.Gateway && !last.Released && before.content[before.highest] != "" {
		c.number = before.highest
		return nil
	}
	number := before.highest + 1
	err = spare.spendOn(ctx, func() error {
		return spare.spendOnFile(ctx, true, func() error { return c.store.CreateNew(ctx, ownerName(number)) })
	})
	if IsFull(err) && !c.shared && before.current().Gateway == c.self.Gateway && before.content[before.highest] != "" {
		// With no inode left, this gateway goes on in its own former file. To strangers that is a beat.
		number, err = before.highest, nil
	}
	if errors.Is(err, fs.ErrExist) {
		return c.take(ctx, spare, waiting)
	}
	if err != nil {
		return err
	}
	// A former owner that beat just before the create has a lease. It will not get another.
	// Our own file changes too, when its server loses power and the last beats with it.
	after, err := readOwners(ctx, c.store)
	if err == nil && !maps.Equal(before.content, after.content) && after.current().Gateway != c.self.Gateway {
		waiting()
		err = sleep.For(ctx, lapseBeats*c.interval)
	}
	if err == nil {
		err = spare.spendOn(ctx, func() error {
			err := c.write(ctx, number, nfs3.DataSync)
			if IsFull(err) { // no former owner has a lease now, so its file can make room
				c.removeBelow(ctx, number)
				err = c.write(ctx, number, nfs3.DataSync)
			}
			return err
		})
	}
	if err != nil {
		return err
	}
	c.number = number
	c.removeBelow(ctx, number)
	return nil
}

func (c *claim) removeBelow(ctx context.Context, number uint64) {
	numbers, _ := ownerNumbers(ctx, c.store) // what stays is removed by the next owner
	for _, old := range numbers {
		if old < number {
			_ = c.store.Remove(ctx, ownerName(old))
		}
	}
}

func (c *claim) write(ctx context.Context, number uint64, how nfs3.Stability) error {
	c.self.Beat++
	self := c.self
	if c.shared {
		self.Host += upgradeHint
	}
	payload, err := json.Marshal(self)
	if err != nil {
		return err
	}
	content := make([]byte, ownerSize)
	copy(content, stored.AppendFrame(nil, payload))
	_, err = c.store.Write(ctx, ownerName(number), 0, content, how)
	return err
}

// ErrReplaced says that this gateway no longer owns a partition.
var ErrReplaced = errors.New("another gateway took over while this one was paused or cut off")

// errClaimLost says that this gateway's owner file is gone, and no later one has taken its place. The partition must be taken again.
var errClaimLost = errors.New("its owner file is gone")

// beat renews the lease.
func (c *claim) beat(ctx context.Context) error {
	err := c.write(ctx, c.number, nfs3.Unstable)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	numbers, listErr := ownerNumbers(ctx, c.store)
	if listErr != nil {
		return listErr
	}
	if len(numbers) == 0 || numbers[len(numbers)-1] < c.number {
		return errClaimLost
	}
	if numbers[len(numbers)-1] > c.number {
		return ErrReplaced
	}
	return err
}

// release lets the next gateway take over at once.
func (c *claim) release(ctx context.Context) error {
	c.self.Released = true
	return c.write(ctx, c.number, nfs3.DataSync)
}
