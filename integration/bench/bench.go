package main

import (
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"time"

	"nfsquared/integration/internal/lab"
)

// settings are the flags that every command has.
type settings struct {
	rounds   int
	scale    float64
	pause    time.Duration
	sync     bool
	profiles string // a directory, or empty
}

// bench is a scope of the benchmark. To the lab it is a test: what is started in it stops when it ends, and a
// failure ends it. Only the goroutine that runs it may fail it.
type bench struct {
	settings
	out, log io.Writer
	round    int  // from 1
	rested   bool // before; the first case has nothing to pause for

	cleanups []func()
	failed   bool
}

// failure is the panic that ends a scope.
type failure string

func (f failure) Error() string { return string(f) }

// The methods of lab.T.

func (b *bench) Helper()                           {}
func (b *bench) Cleanup(f func())                  { b.cleanups = append(b.cleanups, f) }
func (b *bench) Logf(format string, args ...any)   { fmt.Fprintf(b.log, format+"\n", args...) }
func (b *bench) Fatal(args ...any)                 { panic(failure(fmt.Sprint(args...))) }
func (b *bench) Fatalf(format string, args ...any) { b.Fatal(fmt.Sprintf(format, args...)) }
func (b *bench) Failed() bool                      { return b.failed }
func (b *bench) Skip(args ...any)                  { b.Fatal(args...) }
func (b *bench) Skipped() bool                     { return false }

func (b *bench) must(err error) { lab.Must(b, err) }

// try runs body in a scope of its own, and returns its failure.
func (b *bench) try(body func(*bench)) (err error) {
	inner := &bench{settings: b.settings, out: b.out, log: b.log, round: b.round}
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case failure:
			inner.failed, err = true, cause
		default:
			panic(cause)
		}
		for _, cleanup := range slices.Backward(inner.cleanups) {
			cleanup()
		}
	}()
	body(inner)
	return nil
}

// fresh rests, and then runs body in a scope of its own, for servers that nothing else has used.
func (b *bench) fresh(name string, body func(*bench)) {
	b.rest()
	if err := b.try(body); err != nil {
		b.Fatalf("%s: %v", name, err)
	}
}

// rest keeps the work that one case has left to the disk out of the next one's time.
func (b *bench) rest() {
	if b.sync {
		syscall.Sync()
	}
	if b.rested {
		time.Sleep(b.pause)
	}
	b.rested = true
}

func (b *bench) eachRound(body func()) {
	for b.round = 1; b.round <= b.rounds; b.round++ {
		body()
	}
}

// scaled returns a size at the scale that was asked for.
func (b *bench) scaled(size int) int { return part(size, b.scale) }

func part(size int, fraction float64) int { return max(1, int(math.Round(float64(size)*fraction))) }

func newRandom() *rand.Rand { return rand.New(rand.NewPCG(1, 1)) }

func (b *bench) mount(export lab.Export) *client {
	c, err := mount(export)
	b.must(err)
	b.Cleanup(c.close)
	return c
}

// time returns the seconds that work takes, and saves the gateway's profile of them under the name if asked to.
// The gateway may be nil.
func (b *bench) time(g *lab.Gateway, name string, work func() error) float64 {
	save := func() {}
	if g != nil && b.profiles != "" {
		b.must(os.MkdirAll(b.profiles, 0o755))
		save = b.startProfile(g, fmt.Sprintf("%s/%s.%d.pprof", b.profiles, name, b.round))
	}
	start := time.Now()
	if err := work(); err != nil {
		b.Fatalf("%s: %v", name, err)
	}
	seconds := time.Since(start).Seconds()
	save()
	return seconds
}

// rate is time for work of so many units, and returns the units per second.
func (b *bench) rate(g *lab.Gateway, name string, units int, work func() error) float64 {
	rate := float64(units) / b.time(g, name, work)
	b.progress(name, rate)
	return rate
}

func (b *bench) progress(name string, rate float64) {
	b.Logf("round %d  %-32s %9s", b.round, name, number(rate))
}
