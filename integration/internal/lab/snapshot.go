package lab

import (
	"path/filepath"
	"slices"
)

// Control runs etcdctl, which must succeed, and returns its standard output.
func (e *Etcd) Control(args ...string) string {
	e.t.Helper()
	RequirePrograms(e.t, "etcdctl")
	return Command{Args: append([]string{"etcdctl", "--command-timeout", Patience.String(), "--endpoints", e.Endpoint}, args...)}.Run(e.t)
}

// Snapshot backs etcd up. Restore replaces a stopped etcd's data with that backup.
func (e *Etcd) Snapshot() (restore func()) {
	e.t.Helper()
	file := filepath.Join(Dir(e.t), "snapshot")
	e.Control("snapshot", "save", file)
	return func() {
		e.Wipe()
		args := e.command.Args
		peers := args[slices.Index(args, "--listen-peer-urls")+1]
		e.Control("snapshot", "restore", file, "--data-dir", e.data, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers)
	}
}
