package oncrpc

import (
	"encoding/binary"

	"nfsquared/internal/xdr"
)

// AuthFlavor is a kind of credentials.
type AuthFlavor uint32

// The flavors that this package speaks.
const (
	AuthNone AuthFlavor = 0
	AuthSys  AuthFlavor = 1
)

const (
	// MaxGroups is how many groups AUTH_SYS carries (RFC 5531 appendix A).
	MaxGroups = 16

	maxMachineName = 255
	maxAuthBody    = 400 // RFC 5531 section 8.2
	nobody         = 65534
)

// Credentials say who makes a call. A server gives AuthNone callers the ids
// of nobody (65534), so that they cannot be taken for root. A client sends
// only the first MaxGroups groups.
type Credentials struct {
	Flavor   AuthFlavor
	Machine  string
	UID, GID uint32
	Groups   []uint32
}

func (c *Credentials) encode(e *xdr.Encoder) {
	e.Uint32(uint32(c.Flavor))
	e.Uint32(0) // the body's length, set below
	if c.Flavor != AuthSys {
		return
	}
	body := e.Len()
	e.Uint32(0) // stamp
	e.String(c.Machine[:min(len(c.Machine), maxMachineName)])
	e.Uint32(c.UID)
	e.Uint32(c.GID)
	groups := c.Groups[:min(len(c.Groups), MaxGroups)]
	e.Uint32(uint32(len(groups)))
	for _, group := range groups {
		e.Uint32(group)
	}
	binary.BigEndian.PutUint32(e.Buf[body-4:], uint32(e.Len()-body))
}

// decode reads credentials, keeping their groups in groupSpace.
func (c *Credentials) decode(d *xdr.Decoder, groupSpace *[MaxGroups]uint32) AuthStatus {
	flavor := AuthFlavor(d.Uint32())
	body := xdr.NewDecoder(d.Opaque(maxAuthBody))
	switch {
	case d.Err() != nil:
		return AuthBadCred
	case flavor == AuthNone:
		*c = Credentials{UID: nobody, GID: nobody}
		return AuthOK
	case flavor == authTLS && len(body.Rest()) > 0:
		return AuthBadCred
	case flavor == authTLS:
		*c = Credentials{Flavor: authTLS, UID: nobody, GID: nobody}
		return AuthOK
	case flavor != AuthSys:
		return AuthRejectedCred
	}
	c.Flavor = AuthSys
	body.Uint32() // stamp
	// The name seldom differs from the last call's; comparing saves allocating.
	if machine := body.Opaque(maxMachineName); string(machine) != c.Machine {
		c.Machine = string(machine)
	}
	c.UID, c.GID = body.Uint32(), body.Uint32()
	count := body.Uint32()
	if count > MaxGroups {
		return AuthBadCred
	}
	c.Groups = groupSpace[:count:count]
	for i := range c.Groups {
		c.Groups[i] = body.Uint32()
	}
	if body.Err() != nil {
		return AuthBadCred
	}
	return AuthOK
}

func encodeAuthNone(e *xdr.Encoder) {
	e.Uint32(uint32(AuthNone))
	e.Opaque(nil)
}

func skipAuth(d *xdr.Decoder) {
	d.Uint32()
	d.Opaque(maxAuthBody)
}
