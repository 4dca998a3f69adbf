package backend

import "errors"

// Obstacle is the kind of thing that made Connect fail, for callers that offer more than its text.
type Obstacle string

// The obstacles.
const (
	UnknownObstacle Obstacle = "cannot-mount"
	NoSuchHost      Obstacle = "no-such-host"
	NoAnswer        Obstacle = "unreachable"
	NoPortmapper    Obstacle = "no-portmapper"
	NoVersion3      Obstacle = "no-nfsv3"
	WrongPort       Obstacle = "wrong-port"
	NotExported     Obstacle = "not-exported"
	NoSuchDirectory Obstacle = "no-such-directory"
	HostRefused     Obstacle = "host-refused"
	// HostOrPortRefused is a refusal of a call from an ordinary port: servers do not say which they object to.
	HostOrPortRefused Obstacle = "host-or-port-refused"
	OtherSecurity     Obstacle = "no-sec-sys"
	TLSTrouble        Obstacle = "tls"
)

type obstacleError struct {
	error
	obstacle Obstacle
}

func (e obstacleError) Unwrap() error { return e.error }

func (o Obstacle) mark(err error) error { return obstacleError{err, o} }

// ObstacleOf classifies an error of Connect.
func ObstacleOf(err error) Obstacle {
	if marked, ok := errors.AsType[obstacleError](err); ok {
		return marked.obstacle
	}
	return UnknownObstacle
}
