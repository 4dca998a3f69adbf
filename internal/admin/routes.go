package admin

import (
	"context"

	"nfsquared/internal/fsck"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
)

// The routes. Their names and JSON are promised to every later release.
const (
	GetStatus Route[None, Status]        = "status"
	GetToken  Route[None, Token]         = "token"
	Where     Route[PathArgs, Location]  = "where"
	Dump      Route[DumpArgs, Directory] = "dump"

	GetActivity Route[None, Activity]    = "activity"
	Browse      Route[DumpArgs, Page]    = "browse"
	GetLink     Route[None, Link]        = "console/link"
	SignIn      Route[SignInArgs, Token] = "console/sign-in" // the one that needs no token

	ListLocks Route[None, Locks]               = "locks"
	FreeLocks Route[FreeLocksArgs, FreedLocks] = "locks/free"

	ListJobs  Route[None, Jobs]             = "jobs"
	WaitJob   Route[JobArgs, jobs.Job]      = "jobs/wait"
	CancelJob Route[JobArgs, jobs.Job]      = "jobs/cancel"
	Fsck      Route[fsck.Options, jobs.Job] = "fsck"

	Add  Route[AddArgs, Partition] = "partitions/add"
	Join Route[AddArgs, Partition] = "partitions/join"
	Set  Route[SetArgs, Partition] = "partitions/set"

	AcceptRestore Route[RestoreArgs, jobs.Job] = "partitions/accept-restore"
	Upgrade       Route[None, Upgraded]        = "upgrade"

	ListPolicies Route[None, Policies]        = "policies"
	SetPolicy    Route[PolicyArgs, Policies]  = "policies/set"
	CheckPolicy  Route[PolicyArgs, None]      = "policies/check"
	Explain      Route[PathArgs, Explanation] = "policies/explain"
	Simulate     Route[PolicyArgs, jobs.Job]  = "policies/simulate"

	ListVolumes  Route[None, Volumes]              = "volumes"
	CreateVolume Route[CreateVolumeArgs, Volume]   = "volumes/create"
	SetVolume    Route[SetVolumeArgs, Volume]      = "volumes/set"
	RemoveVolume Route[RemoveVolumeArgs, jobs.Job] = "volumes/remove"
	GetRules     Route[RulesArgs, Rules]           = "volumes/rules"

	Allocate      Route[AllocateArgs, Allocation]   = "allocations/set"
	GetAllocation Route[AllocationArgs, Allocation] = "allocations"

	Move      Route[mover.MoveRequest, jobs.Job]      = "move"
	Rebalance Route[mover.RebalanceRequest, jobs.Job] = "rebalance"
	Drain     Route[mover.DrainRequest, jobs.Job]     = "drain"
	Adopt     Route[mover.AdoptRequest, jobs.Job]     = "adopt"
	Scrub     Route[mover.ScrubRequest, jobs.Job]     = "scrub"
	GetLayout Route[PathArgs, Layout]                 = "layout"
	SetLayout Route[mover.LayoutRequest, jobs.Job]    = "layout/set"
)

func (s *Server) routes() {
	GetStatus.serve(s, s.status)
	GetToken.serve(s, func(context.Context, None) (Token, error) { return Token{s.opts.Token}, nil })
	Where.serve(s, byPath(s, s.Locate))
	Dump.serve(s, s.dump)
	Browse.serve(s, s.browse)
	GetActivity.serve(s, s.activity)
	s.serveMetrics(func() (*jobs.Manager, int) { return s.jobs, 1 })
	s.serveProfiles()

	ListLocks.serve(s, s.listLocks)
	FreeLocks.serve(s, s.freeLocks)

	ListJobs.serve(s, s.listJobs)
	WaitJob.serve(s, s.waitJob)
	CancelJob.serve(s, s.cancelJob)
	check := jobs.Define(s.jobs, "fsck", false, s.fsck)
	Fsck.serve(s, func(ctx context.Context, opts fsck.Options) (jobs.Job, error) { return check.Start(ctx, "fsck", opts) })

	Add.serve(s, s.add)
	Join.serve(s, s.join)
	Set.serve(s, s.set)
	s.restoreRoutes()
	Upgrade.serve(s, s.upgrade)

	s.volumeRoutes()
	s.viewRoutes()
	Allocate.serve(s, s.allocate)
	GetAllocation.serve(s, s.allocation)

	m := mover.Mover{Engine: s.engine}
	ListPolicies.serve(s, s.policies)
	SetPolicy.serve(s, s.setPolicy)
	CheckPolicy.serve(s, s.checkPolicy)
	Explain.serve(s, s.explain)
	Simulate.serve(s, starter(s, "simulate", false, s.rule, m.Simulate))

	Move.serve(s, starter(s, "move", true, m.PlanMove, m.Move))
	Rebalance.serve(s, starter(s, "rebalance", true, m.PlanRebalance, m.Rebalance))
	Drain.serve(s, s.announcingDrain(starter(s, "drain", true, m.PlanDrain, s.drain)))
	Adopt.serve(s, starter(s, "adopt", true, m.PlanAdopt, m.Adopt))
	Scrub.serve(s, starter(s, "scrub", true, m.PlanScrub, s.scrub))
	GetLayout.serve(s, byPath(s, s.LayoutOf))
	s.layoutJobs = jobs.Define(s.jobs, "layout", true, s.layOut)
	s.convert = planned(s.layoutJobs, m.PlanLayout)
	SetLayout.serve(s, s.convert)
}

// Token admits callers over TCP.
type Token struct {
	Token string `json:"token"`
}
