package faultproxy

import (
	"cmp"

	"nfsquared/internal/nfs3"
)

// Chain runs every hook on each call, and applies all of their actions.
func Chain(hooks ...Hook) Hook {
	return func(c *Call) Action {
		var sum Action
		for _, hook := range hooks {
			sum = merge(sum, hook(c))
		}
		return sum
	}
}

func merge(a, b Action) Action {
	edit := a.Edit
	if a.Edit == nil {
		edit = b.Edit
	} else if b.Edit != nil {
		edit = func(m Message) { a.Edit(m); b.Edit(m) }
	}
	return Action{
		CutBefore:   a.CutBefore || b.CutBefore,
		Before:      inTurn(a.Before, b.Before),
		Delay:       a.Delay + b.Delay,
		DropRequest: a.DropRequest || b.DropRequest,
		Deny:        a.Deny || b.Deny,
		Status:      cmp.Or(a.Status, b.Status),
		Edit:        edit,
		After:       inTurn(a.After, b.After),
		CutAfter:    a.CutAfter || b.CutAfter,
		DropReply:   a.DropReply || b.DropReply,
		Finally:     inTurn(a.Finally, b.Finally),
	}
}

func inTurn(steps ...func()) func() {
	return func() {
		for _, step := range steps {
			if step != nil {
				step()
			}
		}
	}
}

// Always applies the action to the calls that Call.Is matches.
func Always(a Action, procedures ...uint32) Hook {
	return func(c *Call) Action {
		if c.Is(procedures...) {
			return a
		}
		return Action{}
	}
}

// Times applies the action to the next n calls that Call.Is matches.
func Times(n int, a Action, procedures ...uint32) Hook {
	return func(c *Call) Action {
		if n > 0 && c.Is(procedures...) {
			n--
			return a
		}
		return Action{}
	}
}

// Jukebox answers JUKEBOX to the next n calls that Call.Is matches.
func Jukebox(n int, procedures ...uint32) Hook {
	return Times(n, Action{Status: nfs3.ErrJukebox}, procedures...)
}

// StaleOnce makes every handle stale until the server gives it out again, as
// after a restart of go-nfs.
func StaleOnce() Hook {
	var reissued pathBook
	return func(c *Call) Action {
		if c.Is() && !reissued.knows(c) {
			return Action{Status: nfs3.ErrStale}
		}
		return Action{Edit: func(result Message) { reissued.learn(c, result) }}
	}
}

// RefuseHighPorts denies calls that do not come from a reserved port, as Linux
// does by default.
func RefuseHighPorts() Hook {
	const firstHighPort = 1024
	return func(c *Call) Action {
		switch {
		case c.Peer.Port() < firstHighPort:
		case c.IsMount():
			return Action{Status: nfs3.ErrAccess}
		case c.Is():
			return Action{Deny: true}
		}
		return Action{}
	}
}

// ShortReads makes the server return at most n bytes for a READ.
func ShortReads(n int) Hook {
	return func(c *Call) Action {
		if args, ok := c.Args.(*nfs3.ReadArgs); ok {
			args.Count = min(args.Count, uint32(n))
		}
		return Action{}
	}
}

// ShortWrites makes the server take at most n bytes of a WRITE.
func ShortWrites(n int) Hook {
	return func(c *Call) Action {
		if args, ok := c.Args.(*nfs3.WriteArgs); ok {
			args.Data = args.Data[:min(len(args.Data), n)]
		}
		return Action{}
	}
}

// TransferLimit makes the server state n bytes as its limit for READ and WRITE,
// and fail larger ones. A client learns of it when it next mounts.
func TransferLimit(n int) Hook {
	limit := uint32(n)
	return func(c *Call) Action {
		var size uint32
		switch args := c.Args.(type) {
		case *nfs3.ReadArgs:
			size = args.Count
		case *nfs3.WriteArgs:
			size = uint32(len(args.Data))
		}
		if size > limit {
			return Action{Status: nfs3.ErrInval}
		}
		return editing(func(info *nfs3.FsinfoRes) {
			info.ReadMax, info.ReadPref, info.WriteMax, info.WritePref = limit, limit, limit, limit
		})
	}
}

// WeakCommits turns every WRITE into an UNSTABLE one, and says so in the reply.
func WeakCommits() Hook {
	return func(c *Call) Action {
		if args, ok := c.Args.(*nfs3.WriteArgs); ok {
			args.Stable = nfs3.Unstable
		}
		return editing(func(res *nfs3.WriteRes) { res.Committed = nfs3.Unstable })
	}
}

// editing changes results of one type.
func editing[M Message](edit func(M)) Action {
	return Action{Edit: func(m Message) {
		if result, ok := m.(M); ok {
			edit(result)
		}
	}}
}

// NoOptionals strips every optional attribute and handle from the results.
func NoOptionals() Hook { return Always(Action{Edit: stripOptionals}) }

func stripOptionals(result Message) {
	var none nfs3.Optional[nfs3.Attr]
	switch r := result.(type) {
	case *nfs3.WccRes:
		r.Wcc = nfs3.Wcc{}
	case *nfs3.LookupRes:
		r.Attr, r.DirAttr = none, none
	case *nfs3.AccessRes:
		r.Attr = none
	case *nfs3.ReadlinkRes:
		r.Attr = none
	case *nfs3.ReadRes:
		r.Attr = none
	case *nfs3.WriteRes:
		r.Wcc = nfs3.Wcc{}
	case *nfs3.CreateRes:
		*r = nfs3.CreateRes{Status: r.Status}
	case *nfs3.RenameRes:
		*r = nfs3.RenameRes{Status: r.Status}
	case *nfs3.LinkRes:
		*r = nfs3.LinkRes{Status: r.Status}
	case *nfs3.ReaddirRes:
		r.DirAttr = none
	case *nfs3.ReaddirplusRes:
		r.DirAttr = none
		for i, e := range r.Entries {
			r.Entries[i] = nfs3.EntryPlus{FileID: e.FileID, Name: e.Name, Cookie: e.Cookie}
		}
	case *nfs3.FsstatRes:
		r.Attr = none
	case *nfs3.FsinfoRes:
		r.Attr = none
	case *nfs3.PathconfRes:
		r.Attr = none
	case *nfs3.CommitRes:
		r.Wcc = nfs3.Wcc{}
	}
}
