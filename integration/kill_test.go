package integration

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
)

func TestAcknowledgedWorkSurvivesKills(t *testing.T) {
	t.Parallel()
	servers, partitions := threeGaneshas(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: roundRobin})
	load := newLoad(t, gateway.Export)
	probe := dialRaw(t, gateway.Export)

	rounds := 6
	if *soak {
		rounds = 200
	}
	var restarts []time.Duration
	for round := range rounds {
		if round%2 == 0 {
			load.round(t, fmt.Sprintf("round %d, killing the gateway", round), func() {
				gateway.Kill()
				restarts = append(restarts, timeToAnswer(t, probe, gateway.Start))
			})
			continue
		}
		server := round / 2 % len(servers)
		load.round(t, fmt.Sprintf("round %d, killing p%d", round, server+1), func() {
			servers[server].Kill()
			time.Sleep(200 * time.Millisecond) // for calls to run into the outage
			servers[server].Start()
		})
	}
	gateway.Replace() // so that only the partitions can answer
	load.verify(t, "with a new gateway")

	t.Logf("restarts, in order: %v", restarts)
	slices.Sort(restarts)
	t.Logf("%d kills, %d operations; from a gateway's restart to its first answer: median %v, longest %v",
		rounds, load.done.Load(), restarts[len(restarts)/2], slices.Max(restarts))
}

func TestNewGatewayOnMixedServers(t *testing.T) {
	t.Parallel()
	ganesha := lab.StartGanesha(t, lab.GaneshaOptions{Squash: lab.AllSquash})
	partitions := []lab.Export{lab.StartGoNFS(t), ganesha.Export, lab.StartBundled(t).Export}
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: roundRobin})
	source := plainTree(t, 20)
	gateway.Run("put", source, "/pool/tree")
	load := newLoad(t, gateway.Export)

	load.round(t, "a kill", func() {
		gateway.Kill()
		gateway.Start()
	})
	gateway.Replace()
	load.verify(t, "with a new gateway")
	checkTree(t, gateway, source, "/pool/tree")
	checkOnlyOwnDirectory(t, partitions...)
}

// timeToAnswer starts a server and returns how long it takes to list its root.
func timeToAnswer(t *testing.T, client *rawClient, start func()) time.Duration {
	t.Helper()
	var took time.Duration
	answered, began := make(chan error, 1), time.Now()
	go func() {
		_, err := client.list(t.Context(), client.root)
		took = time.Since(began).Round(time.Millisecond)
		answered <- err
	}()
	start()
	lab.Must(t, <-answered)
	return took
}

// load is several workers, two to a connection.
type load struct {
	workers []*worker
	done    atomic.Int64 // operations acknowledged
}

func newLoad(t *testing.T, export lab.Export) *load {
	t.Helper()
	l := &load{}
	for range 4 {
		client := dialRaw(t, export)
		for range 2 {
			worker, err := newWorker(t.Context(), client, uint64(len(l.workers)))
			lab.Must(t, err)
			l.workers = append(l.workers, worker)
		}
	}
	return l
}

// round disrupts the running workers, stops them soon after, before they can overwrite the evidence,
// and checks that the server has all it acknowledged.
func (l *load) round(t *testing.T, name string, disrupt func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	var stop atomic.Bool
	errs := make([]error, len(l.workers))
	for i, worker := range l.workers {
		running.Go(func() {
			for !stop.Load() {
				if errs[i] = worker.step(ctx); errs[i] != nil {
					stop.Store(true)
					return
				}
				l.done.Add(1)
			}
		})
	}
	awaitOperations := func(n int64) {
		goal := l.done.Load() + n
		lab.Eventually(t, "progress in "+name, func() bool { return stop.Load() || l.done.Load() >= goal })
	}
	awaitOperations(300)
	disrupt()
	awaitOperations(30)
	stop.Store(true)
	running.Wait()
	if err := errors.Join(errs...); err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	l.verify(t, "after "+name)
}

func (l *load) verify(t *testing.T, when string) {
	t.Helper()
	for _, worker := range l.workers {
		if err := worker.verify(t.Context()); err != nil {
			t.Fatalf("%s: %v", when, err)
		}
	}
}

func TestKernelCopyThroughKills(t *testing.T) {
	t.Parallel()
	servers, partitions := threeGaneshas(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: roundRobin, Guests: true})
	checkCopyThrough(t, gateway.Export, gateway, servers[1])
}

// victim is a server that can be killed and started again.
type victim interface {
	Kill()
	Start()
}

// checkCopyThrough copies a tree over and over while each victim in turn is killed and started.
func checkCopyThrough(t *testing.T, export lab.Export, victims ...victim) {
	t.Helper()
	source := sourceTree(t)
	guest := lab.StartGuest(t)
	guest.Mount(export, "/mnt/nfs", "vers=3", "noacl")
	job := guest.Start(lab.User, `
		for ((i = 0; ; i++)); do
			stdbuf -oL cp -av `+source+` /mnt/nfs/copy$i
			if signalled; then break; fi
		done`)
	const filesBetweenKills = 40
	for _, victim := range victims {
		job.AwaitLines(job.Lines() + filesBetweenKills)
		victim.Kill()
		victim.Start()
	}
	job.AwaitLines(job.Lines() + filesBetweenKills)
	job.Signal()
	job.Wait()

	guest.DropCaches()
	guest.Run(lab.User, `for copy in /mnt/nfs/copy*; do same_tree `+source+` "$copy"; done`)
}
