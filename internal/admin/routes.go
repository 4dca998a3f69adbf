package admin

import "context"

// The routes. Their names and JSON are promised to every later release.
const (
	GetStatus Route[None, Status]        = "status"
	GetToken  Route[None, Token]         = "token"
	Where     Route[PathArgs, Location]  = "where"
	Dump      Route[DumpArgs, Directory] = "dump"
)

func (s *Server) routes() {
	GetStatus.serve(s, s.status)
	GetToken.serve(s, func(context.Context, None) (Token, error) { return Token{s.opts.Token}, nil })
	Where.serve(s, s.where)
	Dump.serve(s, s.dump)
}

// Token admits callers over TCP.
type Token struct {
	Token string `json:"token"`
}
