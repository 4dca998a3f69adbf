package gateway

import (
	"context"
	"fmt"
	"log/slog"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
)

// managedGroups returns nil unless the gateway is to look groups up.
func (c Config) managedGroups(ctx context.Context, log *slog.Logger) (*access.Groups, error) {
	if !c.ManageGIDs {
		return nil, nil
	}
	if c.groupSource != nil {
		return access.NewGroups(c.groupSource, log), nil
	}
	if err := access.CheckHostGroups(ctx); err != nil {
		return nil, fmt.Errorf("--manage-gids: %w", err)
	}
	return access.NewGroups(access.HostGroups, log), nil
}

// identify gives the caller the identity that its rule makes of its credentials.
func (q *request) identify() error {
	cred := &q.call.Cred
	q.Identity = q.rule.Map(access.Identity{UID: cred.UID, GID: cred.GID, Groups: cred.Groups}, &q.groups)
	if q.server.groups == nil || q.UID == 0 || q.rule.Squashes(cred.UID) {
		return nil
	}
	groups, cached := q.server.groups.Cached(q.UID)
	if !cached {
		if q.NoWait {
			return catalog.ErrWouldWait
		}
		var err error
		if groups, err = q.server.groups.Lookup(q.Ctx, q.UID); err != nil {
			return context.DeadlineExceeded // the client is to try again; the cause has been logged
		}
	}
	if len(groups) > 0 { // a user unknown here keeps the groups that the client sent
		q.Groups = q.rule.Granted(groups, &q.groups)
	}
	return nil
}
