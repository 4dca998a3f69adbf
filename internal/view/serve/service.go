// Package serve answers NFS calls on views.
//
// It keeps nothing that matters: a handle has what it takes to find its place
// again, at any gateway of the pool. See handles.go.
package serve

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"nfsquared/internal/backend"
	"nfsquared/internal/cache"
	"nfsquared/internal/handle"
	"nfsquared/internal/view"
	"nfsquared/internal/view/remote"
	"nfsquared/internal/view/spec"
)

// Definition is a view as the pool stores it.
type Definition struct {
	File   string            `json:"file"`
	Source string            `json:"source"`
	Env    map[string]string `json:"env,omitempty"`
	Joined map[string]string `json:"joined,omitempty"` // URLs by name
	Added  int64             `json:"added,omitempty"`  // Unix time
}

// Options configure a Service.
type Options struct {
	Pool    string // its id
	Secret  []byte
	Ask     remote.Asker
	Backend backend.Options // the identity for mounting, TLS, and the log
}

// The caches' budgets. They take nothing until views are used.
const (
	traceBytes   = 32 << 20
	attrBytes    = 8 << 20
	listingBytes = 64 << 20
	smallBytes   = 2 << 20
)

// Service is all the views of one gateway. It is safe for concurrent use.
type Service struct {
	opts       Options
	log        *slog.Logger
	signer     *handle.ViewSigner
	network    *remote.Network
	complaints rate.Sometimes

	traces   *cache.Cache[traceKey, *trace]
	anchors  *cache.Cache[traceKey, string] // the handles of whole directories that go by name, by their ObjectID
	lone     *cache.Cache[entryKey, bool]   // the entries of composed directories that were last seen as files
	attrs    *cache.Cache[attrKey, heard]
	listings *cache.Cache[listingKey, *listing]
	inDoubt  *cache.Cache[uint64, bool] // the fingerprints of changes that may have run
}

// New returns a service, which must be closed.
func New(opts Options) (*Service, error) {
	signer, err := handle.NewViewSigner(opts.Secret)
	if err != nil {
		return nil, err
	}
	return &Service{
		opts: opts, log: opts.Backend.Log, signer: signer, network: remote.NewNetwork(opts.Backend),
		complaints: rate.Sometimes{Interval: time.Second},
		traces:     cache.New(traceBytes, func(_ traceKey, t *trace) int { return 400 + len(t.name) }),
		anchors:    cache.New(smallBytes, func(traceKey, string) int { return 150 }),
		lone:       cache.New(smallBytes, func(k entryKey, _ bool) int { return 60 + len(k.name) }),
		attrs:      cache.New(attrBytes, func(attrKey, heard) int { return 300 }),
		listings:   cache.New(listingBytes, func(_ listingKey, l *listing) int { return l.bytes }),
		inDoubt:    cache.New(smallBytes, func(uint64, bool) int { return 40 }),
	}, nil
}

// Close ends all calls to sources.
func (s *Service) Close() { s.network.Close() }

// View is one definition being served. It is safe for concurrent use.
type View struct {
	*Service
	id   handle.Export
	name string
	hop  remote.Hop
	def  Definition
	// edition changes with the spec, but not with who has joined. Handles that lead straight to a source are bound to it.
	edition string

	evaluated atomic.Pointer[evaluated] // the last that succeeded
	current   atomic.Pointer[snapshot]
	verifiers verifiers
}

// View returns the view of an export, without evaluating it. One that is not stored yet has the id 0.
func (s *Service) View(id handle.Export, name string, def Definition) *View {
	env, _ := json.Marshal(def.Env) // strings always encode
	sum := sha256.Sum256(append(env, def.Source...))
	return &View{Service: s, id: id, name: name, hop: remote.HopOf(s.opts.Pool, name), def: def, edition: string(sum[:16])}
}

// Loops reports whether a call with some machine name has come through the view of a name.
func (s *Service) Loops(machine, name string) bool {
	_, err := remote.TrailOf(machine).Through(remote.HopOf(s.opts.Pool, name))
	return err != nil
}

// evaluated is a spec's result, and the sources that it named.
type evaluated struct {
	*spec.Result
	byKey  map[string]*remote.Source
	byHint map[uint16][]*remote.Source
	named  map[*view.Tree]*remote.Source // by the spec's own calls
	joins  bool                          // it calls joined()
}

func (v *View) evaluate(ctx context.Context) (*evaluated, error) {
	e := &evaluated{byKey: map[string]*remote.Source{}, byHint: map[uint16][]*remote.Source{}, named: map[*view.Tree]*remote.Source{}}
	register := func(s *remote.Source) *remote.Source {
		if e.byKey[s.Key()] == nil {
			e.byKey[s.Key()], e.byHint[hintOf(s)] = s, append(e.byHint[hintOf(s)], s)
		}
		return e.byKey[s.Key()]
	}
	name := func(s *remote.Source, err error) (*view.Tree, error) {
		if err != nil {
			return nil, err
		}
		s = register(s)
		t := view.Of(s)
		e.named[t] = s
		return t, nil
	}
	var err, badJoin error
	e.Result, err = spec.Evaluate(view.As(ctx, nil), v.def.File, []byte(v.def.Source), spec.Options{
		Sources: map[string]func(string) (*view.Tree, error){
			"pool": func(path string) (*view.Tree, error) { return name(remote.Pool(path, v.opts.Ask)) },
			"nfs":  func(url string) (*view.Tree, error) { return name(v.network.Source("", url)) },
		},
		Joined: sync.OnceValue(func() (members []view.Member) {
			e.joins = true
			for _, label := range sortedKeys(v.def.Joined) {
				s, err := v.joinedSource(label, v.def.Joined[label])
				if badJoin = errors.Join(badJoin, err); err == nil {
					members = append(members, view.Member{Label: label, Tree: view.Of(register(s))})
				}
			}
			return members
		}),
		Getenv: func(name string) (string, bool) { value, ok := v.def.Env[name]; return value, ok },
	})
	if err == nil && badJoin != nil {
		err = fmt.Errorf("a source that has joined /%s: %w", v.name, badJoin)
	}
	return e, err
}

func (v *View) joinedSource(name, url string) (*remote.Source, error) {
	return v.network.Source("joined:"+v.name+"/"+name, url)
}
