package pool

import (
	"context"
	"errors"
	"strings"

	"nfsquared/internal/nfs3"
)

// A pool that had its own export for a partition would store into itself, and hang. Addresses cannot tell: the export
// may be a volume or a view, at any gateway of a cluster, or behind a proxy or a re-export. So every gateway of a pool
// refuses the LOOKUP of one name that no other server has a reason to refuse, and a candidate is asked for that name.

const selfPrefix = ".nfsq-self-"

// SelfStatus is a gateway's answer to the LOOKUP of a name for which IsSelfName holds. Relays pass it on unchanged.
const SelfStatus = nfs3.ErrNameTooLong

// IsSelfName reports whether a name is the one by which the pool recognises its own exports.
func (p *Pool) IsSelfName(name string) bool {
	id, has := strings.CutPrefix(name, selfPrefix)
	return has && id == p.Config().Pool
}

// ErrOwnExport refuses a partition that the pool itself serves.
var ErrOwnExport = errors.New("it is this pool's own export, and a pool cannot store into itself; name an export of another NFS server")

// checkNotSelf returns ErrOwnExport if a gateway of a config's pool is behind the candidate.
func (c *candidate) checkNotSelf(ctx context.Context, config *Config) error {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	refuses := func(name string) bool {
		_, err := c.client.Stat(ctx, name)
		return errors.Is(err, SelfStatus)
	}
	// The second name tells a server that takes no names of that length.
	if refuses(selfPrefix+config.Pool) && !refuses(selfPrefix+strings.Repeat("0", len(config.Pool))) {
		return ErrOwnExport
	}
	if ctx.Err() != nil {
		return errNoAnswer
	}
	return nil
}
