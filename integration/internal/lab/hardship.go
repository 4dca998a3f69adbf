package lab

import (
	"fmt"
	"slices"
)

// Launch starts a stopped gateway again, and does not wait for it.
func (g *Gateway) Launch() {
	g.t.Helper()
	g.start(func() bool { return true })
}

// AwaitHealthy waits until clients can mount.
func (g *Gateway) AwaitHealthy() {
	g.t.Helper()
	Eventually(g.t, "/healthz of "+g.command.String(), func() bool {
		g.t.Helper()
		g.mustBeAlive()
		return g.Healthy()
	})
}

// LimitFiles gives the program a limit on open files at each start, until lift is called.
func (d *daemon) LimitFiles(n int) (lift func()) {
	plain := d.command.Args
	d.command.Args = slices.Concat([]string{"sh", "-ec", fmt.Sprintf(`ulimit -n %d; exec "$@"`, n), "sh"}, plain)
	return func() { d.command.Args = plain }
}

// SmallDisk returns a new directory that is a file system of its own.
func SmallDisk(t T, mib, inodes int) string {
	t.Helper()
	Require(t)
	dir := Dir(t)
	Must(t, execute("mount", "-t", "tmpfs", "-o", fmt.Sprintf("size=%dm,nr_inodes=%d", mib, inodes), "small", dir))
	t.Cleanup(func() { Must(t, execute("umount", "--lazy", dir)) })
	return dir
}
