package nlm

import (
	"fmt"

	"nfsquared/internal/xdr"
)

// The lock protocol.
const (
	Program = 100021
	Version = 4
)

// Its procedures. A Msg is answered by a call of the matching Res.
const (
	ProcNull = iota
	ProcTest
	ProcLock
	ProcCancel
	ProcUnlock
	ProcGranted
	ProcTestMsg
	ProcLockMsg
	ProcCancelMsg
	ProcUnlockMsg
	ProcGrantedMsg
	ProcTestRes
	ProcLockRes
	ProcCancelRes
	ProcUnlockRes
	ProcGrantedRes
	ProcRebooted // not in the standard: the only callback that Linux's rpc.statd makes

	ProcShare   = 20
	ProcUnshare = 21
	ProcNMLock  = 22
	ProcFreeAll = 23
)

// Status is the outcome of a call.
type Status uint32

// The outcomes.
const (
	Granted Status = iota
	Denied
	DeniedNoLocks
	Blocked
	DeniedGracePeriod // the one status on which clients try again
	Deadlock
	ReadOnly
	StaleHandle
	TooBig
	Failed
)

var statusNames = [...]string{
	"GRANTED", "DENIED", "DENIED_NOLOCKS", "BLOCKED", "DENIED_GRACE_PERIOD", "DEADLCK", "ROFS", "STALE_FH", "FBIG", "FAILED",
}

func (s Status) String() string {
	if s > Failed {
		return fmt.Sprint("status ", uint32(s))
	}
	return statusNames[s]
}

// maxField bounds every string and opaque field of both protocols.
const maxField = 1024

// Lock is a range of a file, and who wants it.
type Lock struct {
	Host    string // the name that the caller gives itself
	Handle  []byte
	Owner   []byte
	Process int32
	Offset  uint64
	Length  uint64 // 0 reaches past any end
}

// Encode implements xdr.Encodable.
func (l *Lock) Encode(e *xdr.Encoder) {
	e.String(l.Host)
	e.Opaque(l.Handle)
	e.Opaque(l.Owner)
	e.Uint32(uint32(l.Process))
	e.Uint64(l.Offset)
	e.Uint64(l.Length)
}

// Decode implements xdr.Decodable.
func (l *Lock) Decode(d *xdr.Decoder) {
	*l = Lock{d.String(maxField), d.Opaque(maxField), d.Opaque(maxField), int32(d.Uint32()), d.Uint64(), d.Uint64()}
}

// TestArgs are the arguments of TEST and GRANTED.
type TestArgs struct {
	Cookie    []byte
	Exclusive bool
	Lock
}

// Encode implements xdr.Encodable.
func (a *TestArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Cookie)
	e.Bool(a.Exclusive)
	a.Lock.Encode(e)
}

// Decode implements xdr.Decodable.
func (a *TestArgs) Decode(d *xdr.Decoder) {
	a.Cookie, a.Exclusive = d.Opaque(maxField), d.Bool()
	a.Lock.Decode(d)
}

// CancelArgs are the arguments of CANCEL.
type CancelArgs struct {
	Cookie           []byte
	Block, Exclusive bool
	Lock
}

// Encode implements xdr.Encodable.
func (a *CancelArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Cookie)
	e.Bool(a.Block)
	e.Bool(a.Exclusive)
	a.Lock.Encode(e)
}

// Decode implements xdr.Decodable.
func (a *CancelArgs) Decode(d *xdr.Decoder) {
	a.Cookie, a.Block, a.Exclusive = d.Opaque(maxField), d.Bool(), d.Bool()
	a.Lock.Decode(d)
}

// LockArgs are the arguments of LOCK and NM_LOCK.
type LockArgs struct {
	CancelArgs
	Reclaim bool
	State   State // the caller's
}

// Encode implements xdr.Encodable.
func (a *LockArgs) Encode(e *xdr.Encoder) {
	a.CancelArgs.Encode(e)
	e.Bool(a.Reclaim)
	a.State.Encode(e)
}

// Decode implements xdr.Decodable.
func (a *LockArgs) Decode(d *xdr.Decoder) {
	a.CancelArgs.Decode(d)
	a.Reclaim = d.Bool()
	a.State.Decode(d)
}

// UnlockArgs are the arguments of UNLOCK.
type UnlockArgs struct {
	Cookie []byte
	Lock
}

// Encode implements xdr.Encodable.
func (a *UnlockArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Cookie)
	a.Lock.Encode(e)
}

// Decode implements xdr.Decodable.
func (a *UnlockArgs) Decode(d *xdr.Decoder) {
	a.Cookie = d.Opaque(maxField)
	a.Lock.Decode(d)
}

// Result answers LOCK, CANCEL, UNLOCK and GRANTED.
type Result struct {
	Cookie []byte
	Status Status
}

// Encode implements xdr.Encodable.
func (r *Result) Encode(e *xdr.Encoder) {
	e.Opaque(r.Cookie)
	e.Uint32(uint32(r.Status))
}

// Decode implements xdr.Decodable.
func (r *Result) Decode(d *xdr.Decoder) { *r = Result{d.Opaque(maxField), Status(d.Uint32())} }

// Holder is a lock that is in the way.
type Holder struct {
	Exclusive      bool
	Process        int32
	Offset, Length uint64
}

// TestResult answers TEST. It has a Holder if the status is Denied.
type TestResult struct {
	Result
	Holder Holder
}

// Encode implements xdr.Encodable.
func (r *TestResult) Encode(e *xdr.Encoder) {
	if r.Result.Encode(e); r.Status == Denied {
		e.Bool(r.Holder.Exclusive)
		e.Uint32(uint32(r.Holder.Process))
		e.Opaque(nil) // the owner, which Linux leaves out too
		e.Uint64(r.Holder.Offset)
		e.Uint64(r.Holder.Length)
	}
}

// Decode implements xdr.Decodable.
func (r *TestResult) Decode(d *xdr.Decoder) {
	if r.Result.Decode(d); r.Status == Denied {
		r.Holder.Exclusive, r.Holder.Process = d.Bool(), int32(d.Uint32())
		d.Opaque(maxField)
		r.Holder.Offset, r.Holder.Length = d.Uint64(), d.Uint64()
	}
}

// Access is what a share allows its holder, or denies to others.
type Access uint32

// The kinds of access.
const (
	NoAccess Access = iota
	Read
	Write
	ReadWrite
)

func (a Access) String() string {
	return [...]string{"none", "read", "write", "read-write"}[a&ReadWrite]
}

// ShareArgs are the arguments of SHARE and UNSHARE.
type ShareArgs struct {
	Cookie       []byte
	Host         string
	Handle       []byte
	Owner        []byte
	Deny, Access Access
	Reclaim      bool
}

// Encode implements xdr.Encodable.
func (a *ShareArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Cookie)
	e.String(a.Host)
	e.Opaque(a.Handle)
	e.Opaque(a.Owner)
	e.Uint32(uint32(a.Deny))
	e.Uint32(uint32(a.Access))
	e.Bool(a.Reclaim)
}

// Decode implements xdr.Decodable.
func (a *ShareArgs) Decode(d *xdr.Decoder) {
	*a = ShareArgs{
		d.Opaque(maxField), d.String(maxField), d.Opaque(maxField), d.Opaque(maxField), Access(d.Uint32()), Access(d.Uint32()), d.Bool(),
	}
	if a.Deny|a.Access > ReadWrite {
		d.Fail(fmt.Errorf("share modes %d and %d do not both exist", uint32(a.Deny), uint32(a.Access)))
	}
}

// ShareResult answers SHARE and UNSHARE.
type ShareResult struct{ Result }

// Encode implements xdr.Encodable.
func (r *ShareResult) Encode(e *xdr.Encoder) {
	r.Result.Encode(e)
	e.Uint32(0) // a sequence number that nobody uses
}

// Decode implements xdr.Decodable.
func (r *ShareResult) Decode(d *xdr.Decoder) {
	r.Result.Decode(d)
	d.Uint32()
}
