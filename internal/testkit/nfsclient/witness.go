package nfsclient

import (
	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
)

// Witness sees each NFS call before it is sent. The function that it returns gets the call's status, or NoReply.
type Witness func(procedure uint32, args xdr.Encodable) (ended func(nfs3.Status))

// Witnessed returns a client whose calls are shown to w, also those that it makes again on JUKEBOX.
func (c Client) Witnessed(w Witness) *Client {
	c.witness = w
	return &c
}

func (c *Client) announce(program, procedure uint32, args xdr.Encodable) (ended func(nfs3.Status)) {
	if c.witness == nil || program != nfs3.Program {
		return func(nfs3.Status) {}
	}
	return c.witness(procedure, args)
}
