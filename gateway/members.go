package gateway

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"nfsquared/internal/datadir"
	"nfsquared/internal/pool"
	"nfsquared/partition"
)

// This file has how a gateway finds its pool's members again.

const (
	bundledPartitions = 3
	maxFormer         = 64 // addresses that members have left
)

// poolOptions returns how to find the pool from the flags and from what the data directory remembers.
func (g *Gateway) poolOptions(config Config, memory datadir.Memory) pool.Options {
	opts := pool.Options{
		URLs: config.Partitions, Hints: memory.URLs, Former: memory.Former, Expect: memory.Pool, Floor: memory.Floor,
		TLS: config.BackendTLS, Log: g.log,
	}
	opts.SetIdentity(config.BackendUID, config.BackendGID)
	return opts
}

// awaitServers waits for a member ahead of opening the pool, which a gateway of a team does while no other may start.
func (g *Gateway) awaitServers(ctx context.Context, config Config) error {
	memory, err := g.dir.Recall()
	if err != nil || memory.Pool == "" {
		return err
	}
	if _, err := os.Stat(g.dir.Join("partitions")); err == nil {
		return nil // the bundled ones start with the pool
	}
	return pool.Await(ctx, g.poolOptions(config, memory))
}

// startBundled serves the bundled partitions that exist, or with create set all three, and returns their URLs.
func (g *Gateway) startBundled(create bool) (urls []string, err error) {
	for i := range bundledPartitions {
		dir := filepath.Join(g.dir.Join("partitions"), fmt.Sprintf("p%d", i+1))
		if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) && !create {
			continue
		}
		server, err := partition.Start(partition.Config{Dir: dir, Private: true, Log: g.log})
		if err != nil {
			return nil, err
		}
		g.onClose(func(context.Context) error { return server.Close() })
		urls = append(urls, server.URL())
	}
	return urls, nil
}

// rememberMembers keeps the members' addresses in the data directory, so that the next start needs no flags.
func (g *Gateway) rememberMembers(memory datadir.Memory) error {
	p := g.engine.Pool
	remember := func() error {
		var urls []string
		for _, part := range p.Partitions() {
			urls = append(urls, part.Member().URL)
		}
		if memory.Pool != "" && slices.Equal(urls, memory.URLs) && p.Floor() == memory.Floor {
			return nil
		}
		former := slices.DeleteFunc(slices.Concat(memory.Former, memory.URLs), func(url string) bool { return slices.Contains(urls, url) })
		memory.Former = former[max(len(former)-maxFormer, 0):]
		memory.Pool, memory.URLs, memory.Floor = p.Config().Pool, urls, p.Floor()
		return g.dir.Remember(memory)
	}
	changed := p.Changed()
	if err := remember(); err != nil {
		return err
	}
	stop, stopped := make(chan struct{}), make(chan struct{})
	g.onClose(func(context.Context) error { close(stop); <-stopped; return nil })
	go func() {
		defer close(stopped)
		for {
			select {
			case <-stop:
				return
			case <-changed:
			}
			changed = p.Changed()
			if err := remember(); err != nil {
				g.log.Warn("cannot note the partitions' addresses; the next start may need --partition", "err", err)
			}
		}
	}()
	return nil
}
