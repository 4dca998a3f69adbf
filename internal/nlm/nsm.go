package nlm

import "nfsquared/internal/xdr"

// The status monitor protocol.
const (
	MonitorProgram = 100024
	MonitorVersion = 1
)

// Its procedures.
const (
	MonitorProcStat     = 1
	MonitorProcMon      = 2
	MonitorProcUnmon    = 3
	MonitorProcUnmonAll = 4
	MonitorProcNotify   = 6
)

// State is a number that changes whenever a host restarts. 0 says nothing.
type State int32

// Encode implements xdr.Encodable.
func (s *State) Encode(e *xdr.Encoder) { e.Uint32(uint32(*s)) }

// Decode implements xdr.Decodable.
func (s *State) Decode(d *xdr.Decoder) { *s = State(d.Uint32()) }

// HostName is the argument of SM_STAT.
type HostName string

// Encode implements xdr.Encodable.
func (n *HostName) Encode(e *xdr.Encoder) { e.String(string(*n)) }

// Decode implements xdr.Decodable.
func (n *HostName) Decode(d *xdr.Decoder) { *n = HostName(d.String(maxField)) }

// StatResult answers SM_STAT and SM_MON.
type StatResult struct {
	Failed bool
	State  State
}

// Encode implements xdr.Encodable.
func (r *StatResult) Encode(e *xdr.Encoder) {
	e.Bool(r.Failed)
	r.State.Encode(e)
}

// Decode implements xdr.Decodable.
func (r *StatResult) Decode(d *xdr.Decoder) { *r = StatResult{d.Bool(), State(d.Uint32())} }

// Notice is the argument of SM_NOTIFY and FREE_ALL: a host has restarted.
type Notice struct {
	Host  string
	State State
}

// Encode implements xdr.Encodable.
func (n *Notice) Encode(e *xdr.Encoder) {
	e.String(n.Host)
	n.State.Encode(e)
}

// Decode implements xdr.Decodable.
func (n *Notice) Decode(d *xdr.Decoder) { *n = Notice{d.String(maxField), State(d.Uint32())} }

// Token is what a status monitor is given with SM_MON, and shows when it calls back.
type Token [16]byte

// Relayed is a Notice that a status monitor passes on.
type Relayed struct {
	Notice
	Token Token
}

// Encode implements xdr.Encodable.
func (r *Relayed) Encode(e *xdr.Encoder) {
	r.Notice.Encode(e)
	e.Fixed(r.Token[:])
}

// Decode implements xdr.Decodable.
func (r *Relayed) Decode(d *xdr.Decoder) {
	r.Notice.Decode(d)
	copy(r.Token[:], d.Fixed(len(r.Token)))
}

// Watch is the argument of SM_UNMON: a host, and whom to call when it restarts.
type Watch struct {
	Host, Watcher               string
	Program, Version, Procedure uint32
}

// Encode implements xdr.Encodable.
func (w *Watch) Encode(e *xdr.Encoder) {
	e.String(w.Host)
	e.String(w.Watcher)
	e.Uint32(w.Program)
	e.Uint32(w.Version)
	e.Uint32(w.Procedure)
}

// Decode implements xdr.Decodable.
func (w *Watch) Decode(d *xdr.Decoder) {
	*w = Watch{d.String(maxField), d.String(maxField), d.Uint32(), d.Uint32(), d.Uint32()}
}

// MonArgs are the arguments of SM_MON.
type MonArgs struct {
	Watch
	Token Token
}

// Encode implements xdr.Encodable.
func (a *MonArgs) Encode(e *xdr.Encoder) {
	a.Watch.Encode(e)
	e.Fixed(a.Token[:])
}

// Decode implements xdr.Decodable.
func (a *MonArgs) Decode(d *xdr.Decoder) {
	a.Watch.Decode(d)
	copy(a.Token[:], d.Fixed(len(a.Token)))
}
