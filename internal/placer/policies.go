package placer

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/script"
	"nfsquared/placement"
	"nfsquared/xref"
)

const setting = "policies"

// Rule is a policy as the pool stores it.
type Rule struct {
	Dir    xref.Ref `json:"dir"`              // it applies here and below, wherever the directory is moved
	Name   string   `json:"name"`             // a built-in, or the file that the script came from
	Source []byte   `json:"source,omitempty"` // of a script
}

// Policy is a rule that can be run.
type Policy struct {
	Rule
	policy placement.Policy

	mu          sync.Mutex // guards the fields below
	failures    uint64
	lastFailure error
}

// Compile checks a rule and makes it runnable.
func Compile(rule Rule) (*Policy, error) {
	p := &Policy{Rule: rule}
	var err error
	if len(rule.Source) > 0 {
		p.policy, err = script.Compile(rule.Name, rule.Source)
	} else {
		p.policy, err = placement.Builtin(rule.Name)
	}
	return p, err
}

// run returns an empty Choice if the policy leaves the file to the default.
func (p *Policy) run(f placement.File, among Candidates) (choice placement.Choice, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause) // an embedder's bug must not stop the pool
		}
	}()
	if choice, err = p.policy.Place(f, among.Partitions); err == nil && choice.Partition != "" && among.ID(choice.Partition) == 0 {
		err = fmt.Errorf("it chose %q, which was not on offer", choice.Partition)
	}
	if err == nil && (choice.Copies != 0 || choice.StripeUnit != 0 || choice.StripeWidth != 0) {
		// Whether there are enough partitions can change, and is left to whoever lays the file out.
		err = layout.Shape{Copies: choice.Copies, Stripe: layout.Stripe{Unit: choice.StripeUnit, Width: choice.StripeWidth}}.Check(layout.MaxWidth)
	}
	return choice, err
}

// noteFailure reports whether this is the policy's first.
func (p *Policy) noteFailure(err error) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.failures, p.lastFailure = p.failures+1, err
	return p.failures == 1
}

// Failures returns how often the default had to stand in, and the last reason.
func (p *Policy) Failures() (uint64, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.failures, p.lastFailure
}

// policies are those of one config.
type policies struct {
	config     *pool.Config
	base       *Policy // the gateway's default
	root       *Policy // that of /pool, which is the whole pool's, or else base
	everywhere *Policy // set if one policy applies to all and needs no path
	byDir      map[xref.Ref]*Policy
	list       []*Policy
	heedsReads bool
}

func (p *Placer) current() *policies {
	old, config := p.policies.Load(), p.pool.Config()
	if old != nil && old.config == config {
		return old
	}
	next := &policies{config: config, base: p.fallback, byDir: map[xref.Ref]*Policy{}}
	if old != nil {
		next.base = old.base
	} else if p.opts.Default != nil {
		next.base = &Policy{Rule: Rule{Name: "the gateway's own"}, policy: p.opts.Default}
	}
	var rules []Rule
	if err := config.Setting(setting, &rules); err != nil {
		p.opts.Log.Error("cannot read the placement policies; the default stands in", "err", err)
	}
	for _, rule := range rules {
		policy := old.compiled(rule)
		next.byDir[rule.Dir], next.list = policy, append(next.list, policy)
	}
	if next.root = next.byDir[catalog.Root]; next.root == nil {
		next.root = next.base
		next.list = slices.Insert(next.list, 0, next.base)
	}
	if len(next.list) == 1 && len(next.root.Source) == 0 && (next.root != next.base || p.opts.Default == nil) {
		next.everywhere = next.root
	}
	next.heedsReads = slices.ContainsFunc(next.list, func(policy *Policy) bool {
		return len(policy.Source) > 0 || policy == next.base && p.opts.Default != nil
	})
	p.policies.Store(next)
	return next
}

// compiled keeps the state of a rule that has not changed.
func (old *policies) compiled(rule Rule) *Policy {
	if old != nil {
		if p := old.byDir[rule.Dir]; p != nil && p.Name == rule.Name && slices.Equal(p.Source, rule.Source) {
			return p
		}
	}
	p, err := Compile(rule)
	if err != nil {
		p.policy = placement.Func(func(placement.File, []placement.Partition) (placement.Choice, error) {
			return placement.Choice{}, err
		})
	}
	return p
}

// HeedsReads reports whether a policy is in force that may ask how long a file has been idle.
func (p *Placer) HeedsReads() bool { return p.current().heedsReads }

// Policies returns the policies in force. One with no Dir is the gateway's default.
func (p *Placer) Policies() []*Policy { return p.current().list }

// Set stores a rule in place of its directory's. A rule with no name only removes that.
func (p *Placer) Set(ctx context.Context, rule Rule) error {
	if rule.Name != "" {
		if _, err := Compile(rule); err != nil {
			return err
		}
	}
	return p.pool.Update(ctx, func(c *pool.Config) error {
		var rules []Rule
		if err := c.Setting(setting, &rules); err != nil {
			return err
		}
		rules = slices.DeleteFunc(rules, func(old Rule) bool { return old.Dir == rule.Dir || p.Gone(ctx, old.Dir) })
		if rule.Name != "" {
			rules = append(rules, rule)
		}
		return c.SetSetting(setting, rules)
	})
}

// Gone reports whether a directory is known to have been removed.
func (p *Placer) Gone(ctx context.Context, dir xref.Ref) bool {
	if home, err := p.catalogs.Get(dir.Home()); err != nil || !home.Up() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, ancestorPatience)
	defer cancel()
	op := &catalog.Op{Ctx: ctx}
	r, err := p.catalogs.Record(op, dir)
	return r == nil && err == nil && op.Settle() == nil
}
