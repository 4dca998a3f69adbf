package nlm

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"nfsquared/internal/xdr"
)

// A host believes a callback only if it comes from the address that the host
// called. Where that may be another machine's, a Server's calls leave by an Outlet there.

// Callback is a call to a host.
type Callback struct {
	To        Route  `cbor:"to"`
	Program   uint32 `cbor:"program"`
	Version   uint32 `cbor:"version"`
	Procedure uint32 `cbor:"procedure"`
	Args      []byte `cbor:"args"`
	OneWay    bool   `cbor:"one_way"`
	// Anywhere lets it leave from another address than To.Local.
	Anywhere bool `cbor:"anywhere"`
}

// Carrier takes a Callback to an Outlet, and returns what that does.
type Carrier func(context.Context, Callback) (results []byte, err error)

// NeedsAddress reports whether a host would refuse the call from another address than To.Local.
// A notice names that address itself.
func (c Callback) NeedsAddress() bool {
	return c.Program == Program && (c.Procedure == ProcGranted || c.Procedure == ProcGrantedMsg)
}

// Outlet calls hosts from this machine.
type Outlet struct{ network *network }

// NewOutlet takes ServerOptions.PortmapPort.
func NewOutlet(portmapPort uint16) Outlet { return Outlet{newNetwork(portmapPort)} }

// Close ends its connections.
func (o Outlet) Close() { o.network.close() }

// Call makes one attempt. The error is ErrNotSent if the host cannot have heard.
func (o Outlet) Call(ctx context.Context, c Callback) ([]byte, error) {
	if c.Anywhere {
		c.To.Local = netip.Addr{}
	}
	args, results := wire(c.Args), wire(nil)
	if c.OneWay {
		return nil, o.network.send(ctx, c.To, c.Procedure, &args)
	}
	err := o.network.call(ctx, c.To, program{c.Program, c.Version}, c.Procedure, &args, &results)
	return results, err
}

// wire is arguments or results as they are on the wire.
type wire []byte

func (b *wire) Encode(e *xdr.Encoder) { e.Fixed(*b) }
func (b *wire) Decode(d *xdr.Decoder) { *b = slices.Clone(d.Rest()) }

func (carry Carrier) call(ctx context.Context, c Callback, args xdr.Encodable, reply xdr.Decodable) error {
	var e xdr.Encoder
	args.Encode(&e)
	c.Args = e.Buf
	results, err := carry(ctx, c)
	d := xdr.NewDecoder(results)
	if err == nil && reply != nil {
		reply.Decode(&d)
	}
	return errors.Join(err, d.Err())
}
