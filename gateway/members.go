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
	"nfsquared/partition"
)

// This file has how a gateway finds its pool's members again.

const bundledPartitions = 3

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
		if memory.Pool != "" && slices.Equal(urls, memory.URLs) {
			return nil
		}
		memory.Pool, memory.URLs = p.Config().Pool, urls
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
