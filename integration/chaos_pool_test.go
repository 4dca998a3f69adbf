package integration

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
)

// poolShape is a kind of pool that TestChaos runs on.
type poolShape struct {
	name                      string
	copies, servers, gateways int
	format1                   bool // it begins as the stored pool of that format, so that an upgrade has something to do
}

// chaosPool is gateways and their servers. As root, each has a small disk of its own.
type chaosPool struct {
	poolShape
	servers  []*chaosServer
	gateways []*lab.Gateway
	etcd     *lab.Etcd // in a cluster
}

func startChaosPool(t *testing.T, shape poolShape) *chaosPool {
	t.Helper()
	p := &chaosPool{poolShape: shape}
	flags := append([]string{"--copies", fmt.Sprint(shape.copies), "--cache", "8M"}, roundRobin...)
	if shape.gateways > 1 {
		t.Cleanup(func() { // once it has been stopped
			if p.etcd != nil {
				p.etcd.Wipe()
			}
		})
		p.etcd = lab.StartEtcd(t, nil)
		flags = append(flags, "--etcd", p.etcd.Endpoint)
	}
	for i := range shape.servers {
		p.servers = append(p.servers, startChaosServer(t, fmt.Sprint("p", i+1)))
		if shape.format1 {
			archive := lab.Source("internal/compat/testdata/format1.tar.gz")
			lab.Command{Args: []string{"tar", "-xzf", archive, "--strip-components=1", p.servers[i].name}, Dir: p.servers[i].Dir}.Run(t)
		}
		flags = append(flags, "--partition", p.servers[i].front.URL())
	}
	for range shape.gateways {
		data := filepath.Join(chaosDisk(t), "data")
		g := lab.StartGateway(t, lab.GatewayOptions{Flags: append([]string{"--data", data}, flags...), Unchecked: true})
		g.Data = data
		p.gateways = append(p.gateways, g)
	}
	if shape.format1 {
		p.gateways[0].Run("layout", "/pool", "-r", "--copies", fmt.Sprint(shape.copies), "--stripe", "none")
	}
	return p
}

func chaosDisk(t *testing.T) string {
	t.Helper()
	if !lab.Isolated() {
		dir := lab.Dir(t)
		t.Cleanup(func() { lab.Must(t, os.RemoveAll(dir)) })
		return dir
	}
	const mib, inodes = 256, 4096
	return lab.SmallDisk(t, mib, inodes)
}

// replaceGateways leaves only the partitions to answer.
func (p *chaosPool) replaceGateways() {
	for _, g := range p.gateways {
		g.Replace()
	}
}

// chaosServer is a partition's server, behind two addresses of which one answers.
type chaosServer struct {
	*lab.Bundled
	name        string
	disk        string // holds Dir, and what strangers put beside it
	front, back *faultproxy.Proxy
	losses      atomic.Uint64 // of unstable writes; each changes the write verifier for good
}

func startChaosServer(t *testing.T, name string) *chaosServer {
	t.Helper()
	s := &chaosServer{name: name, disk: chaosDisk(t)}
	dir := filepath.Join(s.disk, "export")
	lab.Must(t, os.Mkdir(dir, 0o755))
	s.Bundled = lab.StartBundled(t, "--dir", dir)
	s.Dir = dir
	s.front, s.back = faultproxy.New(t, lab.Loopback(s.NFSPort)), faultproxy.New(t, lab.Loopback(s.NFSPort))
	s.back.Refuse(true)
	s.behave()
	return s
}

func (s *chaosServer) atBothAddresses(do func(*faultproxy.Proxy)) {
	do(s.front)
	do(s.back)
}

// misbehave gives each address a hook of its own, and returns what ends that.
func (s *chaosServer) misbehave(hook func() faultproxy.Hook) (mend func()) {
	s.atBothAddresses(func(p *faultproxy.Proxy) { p.SetHook(faultproxy.Chain(s.changeVerifier, hook())) })
	return s.behave
}

func (s *chaosServer) behave() {
	s.atBothAddresses(func(p *faultproxy.Proxy) { p.SetHook(s.changeVerifier) })
}

func (s *chaosServer) changeVerifier(*faultproxy.Call) faultproxy.Action {
	losses := s.losses.Load()
	change := func(v *nfs3.Verifier) { binary.BigEndian.PutUint64(v[:], binary.BigEndian.Uint64(v[:])+losses) }
	return faultproxy.Action{Edit: func(m faultproxy.Message) {
		switch res := m.(type) {
		case *nfs3.WriteRes:
			change(&res.Verifier)
		case *nfs3.CommitRes:
			change(&res.Verifier)
		}
	}}
}

// loseWrites acknowledges some unstable writes and stores nothing, as a server does that crashes right afterwards.
// It stops by itself, since no client gets a COMMIT through a verifier that changes all the time.
func (s *chaosServer) loseWrites() faultproxy.Hook {
	const nth, times = 5, 10
	seen := 0
	return func(c *faultproxy.Call) faultproxy.Action {
		args, ok := c.Args.(*nfs3.WriteArgs)
		if !ok || args.Stable != nfs3.Unstable {
			return faultproxy.Action{}
		}
		if seen++; seen%nth != 0 || seen > nth*times {
			return faultproxy.Action{}
		}
		count := uint32(len(args.Data))
		args.Data = nil
		s.losses.Add(1)
		return faultproxy.Action{Edit: func(m faultproxy.Message) { m.(*nfs3.WriteRes).Count = count }}
	}
}

func (s *chaosServer) freeze() (thaw func()) {
	s.atBothAddresses((*faultproxy.Proxy).Freeze)
	return func() { s.atBothAddresses((*faultproxy.Proxy).Thaw) }
}

// backUp copies the export as it is at one moment.
func (s *chaosServer) backUp(t lab.T) (backup string) {
	t.Helper()
	defer s.freeze()()
	s.atBothAddresses((*faultproxy.Proxy).Drain)
	backup = filepath.Join(lab.Dir(t), "backup")
	lab.Command{Args: []string{"cp", "-a", s.Dir, backup}}.Run(t)
	return backup
}

// swapExport has the server export another copy of its directory, and returns where the present one has gone.
func (s *chaosServer) swapExport(t lab.T, other string) (former string) {
	t.Helper()
	s.Stop()
	former = filepath.Join(lab.Dir(t), "former")
	lab.Command{Args: []string{"mv", s.Dir, former}}.Run(t)
	lab.Command{Args: []string{"mv", other, s.Dir}}.Run(t)
	s.Start()
	return former
}
