package proof

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// stormBeat is so short that a busy machine adds outages of its own, which must do no harm either.
const stormBeat = 20 * time.Millisecond

// storm is a mirrored pool whose servers and gateway come and go under some writers.
type storm struct {
	*client
	random  *rand.Rand
	dirs    []xref.Ref
	writers sync.WaitGroup
	calm    context.CancelFunc // ends the writers

	mu           sync.Mutex // guards the fields below
	acknowledged []stormFile
	begun        int
	answers      int
}

type stormFile struct {
	namespace.Name
	size int
}

func TestAcknowledgedChangesSurviveRandomOutages(t *testing.T) {
	t.Parallel()
	seeds, steps := uint64(1), 40
	if *soak {
		seeds, steps = 10, 100
	}
	for seed := range seeds {
		tests := map[string]func(*testing.T){}
		for _, n := range []int{2, 3, 5} {
			tests[fmt.Sprintf("%d servers, seed %d", n, seed)] = func(t *testing.T) {
				s := &storm{client: mirroredPool(t, n), random: rand.New(rand.NewPCG(seed, uint64(n)))}
				s.run(steps)
			}
		}
		togetherOrOne(t, tests)
	}
}

func (s *storm) run(steps int) {
	for i := range s.Servers {
		s.dirs = append(s.dirs, s.stat(fmt.Sprintf("d%d@%[1]d", i+1)).Ref)
	}
	s.Options.Pool.Beat = slowerIfShort(stormBeat)
	s.restart()
	defer func() { s.calm() }()
	for range steps {
		s.step()
		time.Sleep(time.Duration(s.random.IntN(8)) * stormBeat)
	}
	s.awaitService()
	s.Options.Pool.Beat = slowerIfShort(quickBeat)
	s.restart()
	s.calm()
	s.writers.Wait()
	for _, f := range s.acknowledged {
		s.must(s.verify(s.Engine, s.root(), f))
	}
	s.awaitCopies()
	s.t.Logf("%d files acknowledged, %d read back during the outages", len(s.acknowledged), s.answers)
}

func (s *storm) step() {
	server := s.Servers[s.random.IntN(len(s.Servers))]
	switch s.random.IntN(10) {
	case 0, 1:
		server.Refuse(true)
	case 2: // in the middle of a change of the config
		die := func() { server.Refuse(true) }
		server.SetHook(onWritesTo("label", []faultproxy.Action{{Before: die}, {After: die}}[s.random.IntN(2)]))
	case 3:
		server.PowerCut(crashfs.Tear, s.random.Uint64())
	case 4, 5:
		server.SetHook(nil)
		server.Refuse(false)
	case 6:
		s.mendAll()
	case 7:
		s.awaitService()
	default:
		s.restart()
	}
}

func (s *storm) mendAll() {
	s.setHooks(func() faultproxy.Hook { return nil })
	for _, server := range s.Servers {
		server.Refuse(true) // a hook that is running may yet do so
		server.Drain()
		server.Refuse(false)
	}
}

// awaitService requires that the pool takes changes again once all its servers are back.
func (s *storm) awaitService() {
	count := func() int {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.acknowledged)
	}
	s.mendAll()
	before := count()
	testpool.Eventually(s.t, "a change is acknowledged", func() bool {
		if s.refuse(false); s.Engine == nil {
			s.restart()
		}
		return count() > before
	})
}

// restart kills the gateway and starts another, if any server answers.
func (s *storm) restart() {
	if s.calm != nil {
		s.calm()
	}
	if s.Engine != nil {
		s.Crash()
	}
	s.writers.Wait()
	e, err := engine.Open(s.ctx, s.Options)
	if err != nil {
		return
	}
	var ctx context.Context
	ctx, s.calm = context.WithCancel(s.ctx)
	s.Engine = e
	for _, dir := range s.dirs {
		random := rand.New(rand.NewPCG(s.random.Uint64(), 0))
		s.writers.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(2 * stormBeat) {
				s.writeAndReadBack(ctx, e, dir, random)
			}
		})
	}
}

func (s *storm) writeAndReadBack(life context.Context, e *engine.Engine, dir xref.Ref, random *rand.Rand) {
	ctx, cancel := context.WithTimeout(life, 50*stormBeat)
	defer cancel()
	s.mu.Lock()
	s.begun++
	f, known := stormFile{namespace.Name{Dir: dir, Name: fmt.Sprint(s.begun)}, []int{small, large}[random.IntN(2)]}, slices.Clip(s.acknowledged)
	s.mu.Unlock()

	// An out-of-date mirror would lack the latest.
	for _, old := range known[max(len(known)-2*len(s.dirs), 0):] {
		err := s.verify(e, e.AsRoot(ctx), old)
		if err != nil && life.Err() == nil && !isWait(err) && !errors.Is(err, catalog.ErrUnknownOutcome) || errors.Is(err, errLost) {
			s.t.Errorf("file %s: %v", old.Name.Name, err)
		}
		s.mu.Lock()
		if err == nil {
			s.answers++
		}
		s.mu.Unlock()
	}

	made, err := e.FS.Create(e.AsRoot(ctx), dir, f.Name.Name, namespace.Spec{Kind: xref.File})
	if err == nil {
		_, _, err = e.FS.Write(e.AsRoot(ctx), made.Ref, 0, noise(f.size), nfs3.FileSync)
	}
	if to := (namespace.Name{Dir: s.dirs[random.IntN(len(s.dirs))], Name: f.Name.Name + " moved"}); err == nil {
		_, _, err = e.FS.Rename(e.AsRoot(ctx), f.Name, to)
		f.Name = to
	}
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.acknowledged = append(s.acknowledged, f)
	}
}

func (s *storm) verify(e *engine.Engine, req *namespace.Request, f stormFile) error {
	r, _, err := e.FS.Lookup(req, f.Dir, f.Name.Name)
	if errors.Is(err, fs.ErrNotExist) {
		return errLost
	} else if err != nil {
		return err
	}
	data, err := e.FS.Read(req, r.Ref, 0, f.size+1)
	defer data.Owner.Release()
	if err == nil && string(data.Bytes) != string(noise(f.size)) {
		return fmt.Errorf("%w: the bytes are wrong", errLost)
	}
	return err
}
