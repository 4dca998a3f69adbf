package admin

import (
	"context"
	"errors"
	"fmt"
	"path"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/placer"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// PolicyArgs name a built-in policy, or carry a script. With neither, the policy at Path is removed.
type PolicyArgs struct {
	Path   safetext.Name `json:"path"`
	Name   string        `json:"name,omitempty"` // of the built-in, or of the script's file
	Source string        `json:"source,omitempty"`
}

func (a PolicyArgs) String() string {
	return fmt.Sprintf("simulate %s at %s", safetext.Name(a.Name), a.Path)
}

// Policy is a policy in force.
type Policy struct {
	PolicyArgs
	Stored bool `json:"stored"` // otherwise it is the gateway's default
	// Failures counts how often the default had to stand in since the gateway started.
	Failures    uint64 `json:"failures"`
	LastFailure string `json:"last_failure,omitempty"`
}

// Policies lists the policies in force.
type Policies struct {
	Policies []Policy `json:"policies"`
}

func (s *Server) describePolicy(ctx context.Context, p *placer.Policy) Policy {
	described := Policy{PolicyArgs: PolicyArgs{"/" + catalog.RootName, p.Name, string(p.Source)}, Stored: p.Dir != 0}
	if p.Dir != 0 && p.Dir != catalog.Root {
		at, err := s.engine.Placer.Path(ctx, p.Dir)
		if described.Path = safetext.Name(at); err != nil {
			described.Path = safetext.Name(fmt.Sprintf("(directory %d)", p.Dir))
		}
	}
	var last error
	if described.Failures, last = p.Failures(); last != nil {
		described.LastFailure = last.Error()
	}
	return described
}

func (s *Server) policies(ctx context.Context, _ None) (all Policies, _ error) {
	for _, p := range s.engine.Placer.Policies() {
		if p.Dir == 0 || !s.engine.Placer.Gone(ctx, p.Dir) {
			all.Policies = append(all.Policies, s.describePolicy(ctx, p))
		}
	}
	return all, nil
}

func (s *Server) rule(ctx context.Context, args PolicyArgs) (placer.Rule, error) {
	dir, err := s.engine.Resolve(ctx, string(args.Path))
	if err != nil {
		return placer.Rule{}, err
	}
	if dir.Kind != xref.Directory {
		return placer.Rule{}, fmt.Errorf("%s is a %s; a policy applies to a directory", args.Path, dir.Kind)
	}
	rule := placer.Rule{Dir: dir.Ref, Name: args.Name, Source: []byte(args.Source)}
	if args.Name != "" || args.Source != "" {
		if rule.Name == "" {
			rule.Name = "policy.star"
		}
		_, err = placer.Compile(rule)
	}
	return rule, err
}

func (s *Server) checkPolicy(ctx context.Context, args PolicyArgs) (None, error) {
	_, err := s.rule(ctx, args)
	return None{}, err
}

func (s *Server) setPolicy(ctx context.Context, args PolicyArgs) (Policies, error) {
	rule, err := s.rule(ctx, args)
	if err == nil {
		err = s.engine.Placer.Set(ctx, rule)
	}
	if err != nil {
		return Policies{}, err
	}
	return s.policies(ctx, None{})
}

// Explanation says where the policy puts something, and why.
type Explanation struct {
	Path       safetext.Name `json:"path"`
	Exists     bool          `json:"exists"` // otherwise this is about a new file of that name
	Now        []string      `json:"now"`    // the partitions that it is on
	Policy     string        `json:"policy"`
	PolicyPath safetext.Name `json:"policy_path"`
	Choice     string        `json:"choice,omitempty"`
	Why        string        `json:"why"`
	Failure    string        `json:"failure,omitempty"` // of the policy, if the default stood in
	Candidates []string      `json:"candidates"`
	// LeftOut says why each of the other partitions was not offered.
	LeftOut map[string]string `json:"left_out"`
}

func (s *Server) explain(ctx context.Context, args PathArgs) (Explanation, error) {
	e, at := s.engine, path.Clean("/"+string(args.Path))
	x := Explanation{Path: args.Path, Now: []string{}, Candidates: []string{}, LeftOut: map[string]string{}}
	r, err := e.Resolve(ctx, at)
	if x.Exists = err == nil; errors.Is(err, syscall.ENOENT) {
		r, err = &catalog.Record{Kind: xref.File}, nil
	}
	dir := r
	if err == nil && path.Dir(at) != "/" {
		dir, err = e.Resolve(ctx, path.Dir(at))
	}
	if err != nil {
		return x, err
	}
	policy, err := e.Placer.PolicyAt(ctx, dir.Ref)
	if err != nil {
		return x, err
	}
	x.Policy, x.PolicyPath = policy.Name, s.describePolicy(ctx, policy).Path
	file := e.Placer.Describe(r, dir.Ref, path.Dir(at), path.Base(at))
	among := e.Placer.Candidates().Among(dir.Shape.Or(nil).On)
	if r.Kind == xref.File && x.Exists {
		x.Now, among = s.partitionsOf(r), e.Placer.Including(among, r.Layout[0].Partition)
	} else if x.Exists {
		file.Current = s.homeOf(r.Ref)
		x.Now = append(x.Now, file.Current)
	}
	for _, part := range e.Pool.Partitions() {
		if among.ID(part.Name()) != 0 {
			x.Candidates = append(x.Candidates, part.Name())
		} else if x.LeftOut[part.Name()] = placer.Unfit(part); x.LeftOut[part.Name()] == "" {
			x.LeftOut[part.Name()] = "not in the directory's layout"
		}
	}
	if x.Why = "no partition is fit to be offered to a policy"; len(x.Candidates) > 0 {
		d := e.Placer.Decide(policy, file, among)
		if x.Choice, x.Why = d.Partition, d.Why; d.Failure != nil {
			x.Failure = d.Failure.Error()
		}
	}
	return x, nil
}
