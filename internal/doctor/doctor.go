// Package doctor tries an NFS server as a partition, through the client that a gateway uses,
// and says what is wrong and what cures it.
//
// It writes one file under nfsq/ and removes it again. On an export that holds a pool's files it writes nothing.
package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/config"
	"nfsquared/internal/pool"
)

// Options say how the gateway would call the server.
type Options struct {
	UID, GID uint32
	TLS      *tls.Config
	Timeout  time.Duration // for each step
}

// Level says how much a finding matters.
type Level string

// The levels.
const (
	Fine    Level = "ok"
	Warning Level = "warning" // a pool can use the export all the same
	Problem Level = "problem"
)

// Finding is the outcome of one check.
type Finding struct {
	Level  Level  `json:"level"`
	Code   string `json:"code"`
	Detail string `json:"detail"`
}

// Report is all that was found.
type Report struct {
	URL      string    `json:"url"`
	Usable   bool      `json:"usable"`
	Member   bool      `json:"member"` // of a pool already
	Findings []Finding `json:"findings"`
	Cure     *Cure     `json:"cure,omitempty"` // set if another export line would help
}

// exam is one run.
type exam struct {
	Options
	addr     backend.Address
	client   *backend.Client
	report   Report
	export   exportLine // as it should be
	reexport bool       // it is not that way now
	restarts atomic.Int32
}

// Examine fails only for a URL that cannot be read, or when ctx ends.
func Examine(ctx context.Context, url string, opts Options) (Report, error) {
	addr, err := backend.ParseURL(url)
	if err != nil {
		return Report{}, err
	}
	if addr.UID.Set {
		opts.UID = addr.UID.Value
	}
	if addr.GID.Set {
		opts.GID = addr.GID.Value
	}
	e := &exam{Options: opts, addr: addr, report: Report{URL: addr.String()}}
	e.export = exportLine{path: addr.Path, insecure: !mayReservePorts(), protection: addr.Protection, unsquashed: opts.UID == 0}
	e.client = backend.New(addr, backend.Options{UID: opts.UID, GID: opts.GID, TLS: opts.TLS, OnLoss: func() { e.restarts.Add(1) }})
	defer e.client.Close()

	if e.step(ctx, e.mount); !e.failed() {
		e.step(ctx, e.checkOrdinaryPort)
		e.step(ctx, e.checkLabel)
		if !e.failed() && !e.report.Member {
			e.step(ctx, e.checkWriting)
		}
		e.step(ctx, e.checkSpace)
		e.checkSyncing()
	}
	// go-nfs reads no such line, and one for "/" would hand out a whole server.
	if e.reexport && addr.Path != "/" && !e.client.NeverSyncs() {
		e.step(ctx, func(ctx context.Context) { e.report.Cure = e.export.cure(ownAddress(ctx, addr.Host)) })
	}
	e.report.Usable = !e.failed()
	return e.report, context.Cause(ctx)
}

func (e *exam) step(ctx context.Context, check func(context.Context)) {
	ctx, cancel := context.WithTimeout(ctx, e.Timeout)
	defer cancel()
	check(ctx)
}

func (e *exam) note(level Level, code, format string, args ...any) {
	if !e.found(code) {
		e.report.Findings = append(e.report.Findings, Finding{level, code, fmt.Sprintf(format, args...)})
	}
}

func (e *exam) found(code string) bool {
	return slices.ContainsFunc(e.report.Findings, func(f Finding) bool { return f.Code == code })
}

func (e *exam) failed() bool {
	return slices.ContainsFunc(e.report.Findings, func(f Finding) bool { return f.Level == Problem })
}

func (e *exam) mount(ctx context.Context) {
	err := e.client.Connect(ctx)
	if err == nil {
		how := "without TLS"
		if e.client.Encrypted() {
			how = "over TLS"
		}
		e.note(Fine, "mounts", "it mounts with NFSv3, %s, as uid %d and gid %d", how, e.UID, e.GID)
		return
	}
	obstacle := backend.ObstacleOf(err)
	e.note(Problem, string(obstacle), "%s", strings.TrimPrefix(err.Error(), e.addr.String()+": "))
	switch obstacle {
	case backend.NoVersion3:
		e.reexport, e.export.enableVersion3 = true, true
	case backend.NotExported, backend.HostRefused, backend.HostOrPortRefused, backend.OtherSecurity:
		e.reexport = true
	}
}

// checkOrdinaryPort tells root what a gateway without its privilege would meet.
func (e *exam) checkOrdinaryPort(ctx context.Context) {
	if e.export.insecure { // the mount came from such a port
		return
	}
	client := backend.New(e.addr, backend.Options{UID: e.UID, GID: e.GID, TLS: e.TLS, OrdinaryPort: true})
	defer client.Close()
	switch err := client.Connect(ctx); {
	case err == nil:
		e.export.insecure = true // a cure for something else must not lock out a gateway that relies on it
	case !errors.Is(err, backend.ErrUnavailable):
		e.note(Warning, "reserved-port", "it wants a reserved port; run the gateway as root or with CAP_NET_BIND_SERVICE, "+
			"or else export with `insecure` (Ganesha: PrivilegedPort = false)")
	}
}

func (e *exam) checkSpace(ctx context.Context) {
	const crowded = 0.95 // policies pass over a partition that is fuller
	space, err := e.client.Space(ctx)
	free, total := config.Size(space.Free), config.Size(space.Total)
	switch {
	case err != nil:
		e.explain("measuring its space", err)
	case space.Unknown:
		e.note(Warning, "size-unknown", "it makes up its free space; give `nfsq add` the true size with --capacity")
	case space.Total == 0:
		e.note(Problem, "no-size", "it reports a size of 0, as `nfsq share` does, so a pool would put nothing there; export a directory of a disk")
	case space.Free <= pool.Overhead(space):
		e.note(Problem, "full", "it is full: %s of %s are free, and a pool keeps %s for its metadata; free some space there",
			free, total, config.Size(pool.Overhead(space)))
	case space.Files > 0 && space.FreeFiles == 0:
		e.note(Problem, "full", "it is out of inodes, with %s free; remove some files there", free)
	case e.found("full"):
	case float64(space.Free) < (1-crowded)*float64(space.Total):
		e.note(Warning, "nearly-full", "only %s of %s are free, so new files will go to other partitions first; free some space there", free, total)
	default:
		e.note(Fine, "space", "%s of %s are free", free, total)
	}
}

func (e *exam) checkSyncing() {
	if e.client.NeverSyncs() {
		e.note(Warning, "never-syncs", "it is built on go-nfs, which calls writes stable without syncing them, so a power cut there loses data; "+
			"the pool keeps its metadata elsewhere if it can. Serve the directory with `nfsq partition` instead")
	}
}
