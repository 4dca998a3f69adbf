package main

import (
	"flag"
	"fmt"

	"golang.org/x/sync/errgroup"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

const (
	clusterGoal = 2
	hopLookups  = 5000
	hopFiles    = 500
	hopMiB      = 64
)

func clusterCommand(flags *flag.FlagSet) func(*bench) {
	limit := bandwidth(12)
	positive(flags, &limit, "cap", "a capped gateway's `MiB` a second, each way")
	return func(b *bench) {
		b.fresh("the hop", (*bench).hop)
		one, owners, spread := &throughput{name: "1-gateway"}, &throughput{name: "3-at-owner"}, &throughput{name: "3-at-any"}
		b.fresh("one gateway", func(b *bench) {
			g := b.startAlone()
			homes := b.homes(g)
			g.Machine().Cap(limit)
			b.eachRound(func() { b.together(one, homes, limit, func(string, int) *lab.Gateway { return g }) })
		})
		b.fresh("three gateways", func(b *bench) {
			c := lab.StartCluster(b, 3)
			homes := b.homes(c.Gateways[0])
			for _, g := range c.Gateways {
				g.Machine().Cap(limit)
			}
			b.eachRound(func() {
				b.together(owners, homes, 3*limit, func(home string, _ int) *lab.Gateway { return c.Owner(home) })
				b.together(spread, homes, 2*limit, func(_ string, i int) *lab.Gateway { return c.Gateways[i] })
			})
		})
		for _, three := range []*throughput{owners, spread} {
			t := three.against(one, fmt.Sprintf("MiB/s, each gateway's link capped at %v", limit))
			for i, goal := range []string{"target", atLeast(clusterGoal, three.write.over(one.write)), atLeast(clusterGoal, three.read.over(one.read))} {
				t[i] = append(t[i], goal)
			}
			b.print(t)
		}
	}
}

// startAlone starts a gateway without etcd, on a network like a cluster's.
func (b *bench) startAlone() *lab.Gateway {
	return lab.StartGateway(b, lab.GatewayOptions{Partitions: lab.StartCluster(b, 0).Partitions, Host: lab.StartHost(b), Flags: roundRobin, Unchecked: true})
}

// homes makes a directory in each of three catalogs, and returns their names by partition.
func (b *bench) homes(g *lab.Gateway) map[string]string {
	c, names := b.mount(g.Export), map[string]string{}
	for i := 0; len(names) < 3; i++ {
		name := fmt.Sprint("dir-", i)
		c.mkdir(c.root, name)
		b.must(c.err)
		names[g.Where("/pool/"+name).Home] = name
	}
	return names
}

// hop does the same work at a lone gateway, at a directory's owner, and at another gateway.
func (b *bench) hop() {
	lone, cluster := b.startAlone(), lab.StartCluster(b, 3)
	loneDir, dir, owner := b.homes(lone)["p2"], b.homes(cluster.Gateways[0])["p2"], cluster.Owner("p2")
	ways := []struct {
		name, dir string
		gateway   *lab.Gateway
	}{{"lone", loneDir, lone}, {"owner", dir, owner}, {"hop", dir, cluster.Others(owner)[0]}}
	names := []string{"create-1, op/s", "lookup-1, op/s", "lookup-16, op/s", "write, MiB/s", "read, MiB/s"}
	var rates [5][3]series
	b.eachRound(func() {
		for i, way := range ways {
			c, lookups, mibs := b.mount(way.gateway.Export), b.scaled(hopLookups), b.scaled(hopMiB)
			first := (b.round*len(ways) + i) * b.scaled(hopFiles)
			in, files := c.find(c.root, way.dir), numbered(first, b.scaled(hopFiles))
			for row, work := range []struct {
				units int
				do    func() error
			}{
				{len(files), func() error { return c.createAll(in, files, 1, false) }},
				{lookups, func() error { return c.lookUpOne(in, first, lookups, 1) }},
				{4 * lookups, func() error { return c.lookUpOne(in, first, 4*lookups, smallDepth) }},
				{mibs, func() error { return c.writeLarge(files[:1], mibs) }},
				{mibs, func() error { return c.readLarge(files[:1], mibs) }},
			} {
				rates[row][i].add(b.rate(way.gateway, way.name+"."+names[row], work.units, work.do))
			}
		}
	})
	t := table{{"one client", "lone", "at the owner", "one hop", "hop ÷ owner"}}
	for row, r := range rates {
		t.row(names[row], number(r[0].median()), number(r[1].median()), number(r[2].median()), decimal(r[2].over(r[1])))
	}
	b.print(t)
}

func (c *client) lookUpOne(dir nfs3.Handle, number, count, depth int) error {
	return c.run(count, depth, func(int) { c.lookup(dir, number) })
}

// together has three clients for each home write and read a file each, at about the given rate in all.
func (b *bench) together(t *throughput, homes map[string]string, rate bandwidth, through func(home string, i int) *lab.Gateway) {
	type stream struct {
		*client
		dir   nfs3.Handle
		files []file
	}
	var streams []stream
	for home, name := range homes {
		for i := range 3 {
			c := b.mount(through(home, i).Export)
			s := stream{c, c.find(c.root, name), numbered(len(streams), 1)}
			b.must(c.createAll(s.dir, s.files, 1, false))
			streams = append(streams, s)
		}
	}
	mibs := part(cappedSeconds, b.scale*rate/float64(len(streams)))
	all := func(what string, do func(*client, []file, int) error) float64 {
		return b.rate(nil, t.name+what, mibs*len(streams), func() error {
			var group errgroup.Group
			for _, s := range streams {
				group.Go(func() error { return do(s.client, s.files, mibs) })
			}
			return group.Wait()
		})
	}
	t.write.add(all(".write", (*client).writeLarge))
	t.read.add(all(".read", (*client).readLarge))
	for _, s := range streams {
		s.remove(s.dir, s.files[0].number)
		b.must(s.wait(0))
	}
}
