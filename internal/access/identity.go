package access

import (
	"math"
	"slices"
)

const (
	nobody    = 65534
	invalidID = math.MaxUint32 // chown(2) reads it as "no change", so no one can have it
)

// Identity is who makes a request.
type Identity struct {
	UID    uint32   `cbor:"uid"`
	GID    uint32   `cbor:"gid"`
	Groups []uint32 `cbor:"groups"`
}

// InGroup reports whether gid is the primary group or a supplementary one.
func (id Identity) InGroup(gid uint32) bool { return id.GID == gid || slices.Contains(id.Groups, gid) }

// Map returns the identity in the pool of a client's user. Squashing looks at the
// client's ids, and what is left goes through the maps. It never changes
// id.Groups. The result shares them or else *room, which grows as needed.
func (r *Rule) Map(id Identity, room *[]uint32) Identity {
	if r.squashAll {
		return Identity{UID: r.uids.anonymous, GID: r.gids.anonymous}
	}
	mapped := Identity{r.caller(&r.uids, id.UID), r.caller(&r.gids, id.GID), id.Groups}
	shared := true
	for i, group := range id.Groups {
		if gid := r.caller(&r.gids, group); gid != group {
			if shared {
				*room = append((*room)[:0], id.Groups...)
				mapped.Groups, shared = *room, false
			}
			mapped.Groups[i] = gid
		}
	}
	return mapped
}

// Squashes reports whether a client's user acts as the anonymous one.
func (r *Rule) Squashes(uid uint32) bool {
	return r.squashAll || r.caller(&r.uids, uid) == r.uids.anonymous && (uid != r.uids.anonymous || r.foreign())
}

// Granted returns the groups that a user gets of those that the gateway has looked up. They are the
// pool's already, so only root's is squashed. It shares memory as Map does.
func (r *Rule) Granted(groups []uint32, room *[]uint32) []uint32 {
	if r.trustRoot || !slices.Contains(groups, 0) {
		return groups
	}
	*room = slices.DeleteFunc(append((*room)[:0], groups...), func(gid uint32) bool { return gid == 0 })
	return *room
}

func (r *Rule) caller(space *idSpace, id uint32) uint32 {
	if id == 0 && !r.trustRoot || id == invalidID {
		return space.anonymous
	}
	return r.toPool(space, id)
}

// MapUID returns the pool's uid for an owner that a client sets. Owners are not
// squashed: the caller's own identity decides whether it may set them.
func (r *Rule) MapUID(uid uint32) uint32 { return r.toPool(&r.uids, uid) }

// MapGID is MapUID for groups.
func (r *Rule) MapGID(gid uint32) uint32 { return r.toPool(&r.gids, gid) }

// UnmapUID returns the owner to show a client. One that the maps do not reach
// shows as 65534, not as anonuid, which is an id of the pool.
func (r *Rule) UnmapUID(uid uint32) uint32 { return r.toClient(&r.uids, uid) }

// UnmapGID is UnmapUID for groups.
func (r *Rule) UnmapGID(gid uint32) uint32 { return r.toClient(&r.gids, gid) }

// foreign reports whether the clients number their users in their own way. Then
// none of their ids counts unless it is mapped, or a rule with only a uidmap
// would open the pool's groups to them.
func (r *Rule) foreign() bool { return len(r.uids.maps)+len(r.gids.maps) > 0 }

func (r *Rule) toPool(space *idSpace, id uint32) uint32 {
	if !r.foreign() {
		return id
	}
	for _, m := range space.maps {
		if offset := id - m.client; offset < m.count {
			return m.pool + offset
		}
	}
	return space.anonymous
}

func (r *Rule) toClient(space *idSpace, id uint32) uint32 {
	if !r.foreign() {
		return id
	}
	for _, m := range space.maps {
		if offset := id - m.pool; offset < m.count {
			return m.client + offset
		}
	}
	return nobody
}
