package admin

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/handle"
	"nfsquared/internal/jobs"
	"nfsquared/internal/placer"
	"nfsquared/internal/volume"
)

// Volume describes an export.
type Volume struct {
	Name  string        `json:"name"`
	ID    handle.Export `json:"id"`
	State string        `json:"state"` // exported or removing
	// Allow has the rules in force. Unless OwnRules is set, they are the gateway's.
	Allow    []string `json:"allow"`
	OwnRules bool     `json:"own_rules"`
	// Policy, Size and Used are left out while they cannot be read. A volume with no size has neither.
	Policy string `json:"policy,omitempty"`
	Size   uint64 `json:"size,omitempty"`
	Used   uint64 `json:"used,omitempty"`
}

// Volumes lists the exports, oldest first.
type Volumes struct {
	Volumes []Volume `json:"volumes"`
}

// CreateVolumeArgs describe a new volume. Policy and Source are as in PolicyArgs.
type CreateVolumeArgs struct {
	Name   string   `json:"name"`
	Allow  []string `json:"allow,omitempty"`
	Policy string   `json:"policy,omitempty"`
	Source string   `json:"source,omitempty"`
	Size   *uint64  `json:"size,omitempty"`
}

// SetVolumeArgs replace a volume's rules, or with Default give it the gateway's again, or resize it.
type SetVolumeArgs struct {
	Name    string   `json:"name"`
	Allow   []string `json:"allow,omitempty"`
	Default bool     `json:"default,omitempty"`
	Size    *uint64  `json:"size,omitempty"`
}

// RemoveVolumeArgs name a volume, which without Force must be empty.
type RemoveVolumeArgs struct {
	Name  string `json:"name"`
	Force bool   `json:"force,omitempty"`
}

// RulesArgs name an export.
type RulesArgs struct {
	Name string `json:"name"`
}

// Rules are those in force for an export.
type Rules struct {
	Allow []string `json:"allow"`
}

// volumeName takes a name as it is mounted, too.
func volumeName(given string) string { return strings.Trim(given, "/") }

func (s *Server) volumeRoutes() {
	ListVolumes.serve(s, s.listVolumes)
	CreateVolume.serve(s, s.createVolume)
	SetVolume.serve(s, s.setVolume)
	GetRules.serve(s, s.rulesOf)
	// The list of volumes says what is left to do, so the job needs no place in the pool's list of jobs.
	s.finishVolume = jobs.Define(s.jobs, "remove-volume", false, func(ctx context.Context, id handle.Export, report jobs.Report) (volume.Deleted, error) {
		return s.engine.Volumes.Finish(ctx, id, func(d volume.Deleted) { report(jobs.Progress{Done: d.Names, Note: d.Waiting}) })
	})
	RemoveVolume.serve(s, func(ctx context.Context, args RemoveVolumeArgs) (jobs.Job, error) {
		name := volumeName(args.Name)
		id, err := s.engine.Volumes.Remove(ctx, name, args.Force)
		if err != nil {
			return jobs.Job{}, err
		}
		return s.finishVolume.Start(ctx, "remove volume "+name, id)
	})
}

// resumeVolumes goes on with what the last gateway left unfinished.
func (s *Server) resumeVolumes(ctx context.Context) {
	unfinished, err := s.engine.Volumes.Unfinished(ctx)
	for _, v := range unfinished {
		_, failed := s.finishVolume.Start(ctx, "remove volume "+v.Name, v.ID)
		err = cmp.Or(err, failed)
	}
	if err != nil && ctx.Err() == nil {
		s.engine.Log.Warn("cannot go on removing a volume; `nfsq volume rm` does", "err", err)
	}
}

// A listing waits this long in all for the volumes' roots.
const rootPatience = 2 * time.Second

// describeVolume reports false for a volume that is gone but for its entry.
func (s *Server) describeVolume(ctx context.Context, e volume.Entry) (v Volume, exists bool) {
	v = Volume{Name: e.Name, ID: e.ID, State: "exported", Allow: s.rulesInForce(e), OwnRules: len(e.Allow) > 0}
	if !e.Exported() {
		v.State, v.Allow = "removing", []string{}
	}
	if e.Kind != "" {
		return v, true
	}
	root, err := s.engine.Catalogs.Record(&catalog.Op{Ctx: ctx}, e.Root)
	if root == nil {
		return v, err != nil || e.State == volume.Live
	}
	if policy, err := s.engine.Placer.PolicyAt(ctx, e.Root); err == nil {
		v.Policy = policy.Name
	}
	if a, err := s.engine.FS.Allocation(s.engine.AsRoot(ctx), root); err == nil && a.Dir != nil {
		v.Size, v.Used = a.Size, a.Used
	}
	return v, true
}

func (s *Server) rulesInForce(e volume.Entry) []string {
	if len(e.Allow) > 0 {
		return e.Allow
	}
	return s.opts.Allow.Strings()
}

func (s *Server) listVolumes(ctx context.Context, _ None) (all Volumes, err error) {
	exports, err := s.engine.Volumes.List()
	if err != nil {
		return all, err
	}
	ctx, cancel := context.WithTimeout(ctx, rootPatience)
	defer cancel()
	for _, e := range exports.Entries {
		if e.Kind != "" || e.State == volume.Making {
			continue
		}
		if v, exists := s.describeVolume(ctx, e); exists {
			all.Volumes = append(all.Volumes, v)
		}
	}
	return all, nil
}

func (s *Server) rulesOf(_ context.Context, args RulesArgs) (Rules, error) {
	e, err := s.engine.Volumes.Find(volumeName(args.Name))
	if err != nil {
		return Rules{}, err
	}
	return Rules{s.rulesInForce(e)}, nil
}

// parseRules also refuses what no client of this gateway could meet.
func (s *Server) parseRules(texts []string) (access.Rules, error) {
	rules, err := access.ParseRules(texts)
	if err == nil {
		err = rules.CheckTransports(s.opts.TLS)
	}
	return rules, err
}

func (s *Server) createVolume(ctx context.Context, args CreateVolumeArgs) (Volume, error) {
	spec := volume.Spec{Name: volumeName(args.Name), Policy: placer.Rule{Name: args.Policy, Source: []byte(args.Source)}, Size: args.Size}
	if args.Source != "" {
		spec.Policy.Name = cmp.Or(args.Policy, "policy.star")
	}
	var err error
	if spec.Allow, err = s.parseRules(args.Allow); err != nil {
		return Volume{}, err
	}
	e, err := s.engine.Volumes.Create(ctx, spec)
	if err != nil {
		return Volume{}, err
	}
	v, _ := s.describeVolume(ctx, e)
	return v, nil
}

func (s *Server) setVolume(ctx context.Context, args SetVolumeArgs) (Volume, error) {
	name, setsRules := volumeName(args.Name), args.Default || len(args.Allow) > 0
	rules, err := s.parseRules(args.Allow)
	switch {
	case err != nil:
	case args.Default && len(args.Allow) > 0:
		err = errors.New("give the volume rules of its own or the gateway's, not both")
	case !setsRules && args.Size == nil:
		err = errors.New("nothing is to be changed; give --allow, --default or --size")
	case args.Size != nil:
		err = s.engine.Volumes.Resize(ctx, name, *args.Size)
	}
	if err == nil && setsRules {
		if err = s.engine.Volumes.Allow(ctx, name, rules); err == nil {
			s.engine.Log.Info("an export's rules were changed", "export", "/"+name, "rules", rules.Strings())
		}
	}
	if err != nil {
		return Volume{}, err
	}
	e, err := s.engine.Volumes.Find(name)
	if err != nil {
		return Volume{}, err
	}
	v, _ := s.describeVolume(ctx, e)
	return v, nil
}
