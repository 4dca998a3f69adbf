package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"

	"nfsquared/integration/internal/lab"
)

// goNFSArg has a copy of this program become a go-nfs server, so that it shares no runtime with the client.
const goNFSArg = "--become-go-nfs"

func startGoNFS(b *bench) server {
	self, err := os.Executable()
	b.must(err)
	port := lab.Port(b)
	lab.Command{Args: []string{self, goNFSArg, lab.Loopback(port), lab.Dir(b)}}.Start(b, func() bool {
		socket, err := net.Dial("tcp", lab.Loopback(port))
		return err == nil && socket.Close() == nil
	})
	return server{Export: lab.Export{Host: "127.0.0.1", Path: "/", NFSPort: port, MountPort: port}}
}

func serveGoNFS(address, dir string) error {
	const handles = 1 << 20 // it forgets the oldest, and the workloads keep all of theirs
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	return lab.ServeGoNFS(listener, dir, handles)
}

func (b *bench) execute(args ...string) { lab.Command{Args: args}.Run(b) }

func succeeds(args ...string) func() bool {
	return func() bool { return exec.Command(args[0], args[1:]...).Run() == nil }
}

// startMergerfs has Ganesha export a union of three directories, with the options that mergerfs asks for under NFS.
func startMergerfs(b *bench) server {
	lab.Require(b, "mergerfs")
	union, branches := lab.Dir(b), strings.Join([]string{lab.Dir(b), lab.Dir(b), lab.Dir(b)}, ":")
	options := "allow_other,use_ino,noforget,inodecalc=path-hash,minfreespace=1M"
	lab.Command{Args: []string{"mergerfs", "-f", "-o", options, branches, union}}.Start(b, succeeds("mountpoint", "-q", union))
	b.Cleanup(func() { b.execute("umount", "--lazy", union) })
	return server{Export: lab.StartGanesha(b, lab.GaneshaOptions{Dir: union}).Export}
}

// startGluster has Ganesha export a distributed volume of three bricks, through libgfapi.
func startGluster(b *bench) server {
	lab.Require(b, "glusterd")
	for _, state := range []string{"/var/lib/glusterd", "/var/log/glusterfs"} {
		b.execute("mount", "--bind", lab.Dir(b), state)
		b.Cleanup(func() { b.execute("umount", "--lazy", state) })
	}
	volume := func(args ...string) []string { return append([]string{"gluster", "--mode=script", "volume"}, args...) }
	lab.Command{Args: []string{"glusterd", "--no-daemon"}}.Start(b, succeeds(volume("list")...))
	brick := func() string { return lab.HostIP + ":" + lab.Dir(b) } // a loopback address is refused
	b.execute(volume("create", "bench", brick(), brick(), brick(), "force")...)
	b.execute(volume("start", "bench")...)
	b.Cleanup(func() { b.execute(volume("stop", "bench", "force")...) }) // the bricks would outlive glusterd
	backing := fmt.Sprintf(`FSAL { Name = GLUSTER; Hostname = %q; Volume = "bench"; }`, lab.HostIP)
	return server{Export: lab.StartGanesha(b, lab.GaneshaOptions{Backing: backing}).Export}
}
