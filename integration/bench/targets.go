package main

import (
	"flag"
	"os/exec"
	"slices"

	"nfsquared/integration/internal/lab"
)

// server is what a client mounts. Its gateway is nil unless it is a pool.
type server struct {
	lab.Export
	gateway *lab.Gateway
}

// target is one column of the table.
type target struct {
	name     string
	optional string // a program without which it is left out, unless it is asked for by name
	start    func(*bench) server
}

const (
	ganesha     = "ganesha"
	ganeshaPool = "ganesha-pool"
	bundled     = "bundled"
	otherBinary = "other"
)

var targets = []target{
	{ganesha, "", func(b *bench) server { return server{Export: startGanesha(b)} }},
	{ganeshaPool, "", func(b *bench) server { return served(b.startPool(backend(startGanesha).start(b, 3))) }},
	{bundled, "", func(b *bench) server { return served(b.startPool(nil)) }},
	{"go-nfs", "", startGoNFS},
	{"mergerfs", "mergerfs", startMergerfs},
	{"glusterfs", "glusterd", startGluster},
}

func (t target) String() string { return t.name }

func installedTargets() []target {
	return slices.DeleteFunc(slices.Clone(targets), func(t target) bool {
		_, err := exec.LookPath(t.optional)
		return t.optional != "" && err != nil
	})
}

func served(g *lab.Gateway) server { return server{g.Export, g} }

// startPool starts a gateway. With no partitions it has its own three.
func (b *bench) startPool(partitions []lab.Export, flags ...string) *lab.Gateway {
	return lab.StartGateway(b, lab.GatewayOptions{Partitions: partitions, Flags: flags, Unchecked: true})
}

// backend starts a server, in a process of its own, for a pool to store on.
type backend func(*bench) lab.Export

func startGanesha(b *bench) lab.Export { return lab.StartGanesha(b, lab.GaneshaOptions{}).Export }
func startBundled(b *bench) lab.Export { return lab.StartBundled(b).Export }

func (one backend) start(b *bench, count int) []lab.Export {
	exports := make([]lab.Export, count)
	for i := range exports {
		exports[i] = one(b)
	}
	return exports
}

func backendFlag(flags *flag.FlagSet) backend {
	useGanesha := flags.Bool("ganesha", false, "use Ganeshas as the partitions, instead of processes of nfsq partition")
	return func(b *bench) lab.Export {
		if *useGanesha {
			return startGanesha(b)
		}
		return startBundled(b)
	}
}
