package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/admin"
	"nfsquared/internal/billynfs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/memsource"
	"nfsquared/internal/view"
	"nfsquared/internal/view/spec"
	"nfsquared/internal/xdr"
)

const (
	realSources, memorySources = 1000, 50_000
	viewGoal                   = 250 // ms

	sourcesArg = "serve-sources"
	groupFile  = "meminfo"
)

func viewsCommand(*flag.FlagSet) func(*bench) {
	return func(b *bench) {
		real := table{{"servers on loopback", "view add, ms", "mount and list, ms", "both, ms", "µs each", "goal"}}
		urls := b.startSources(b.scaled(realSources))
		for _, share := range []float64{0.25, 0.5, 1} {
			var added, listed, both series
			n := part(len(urls), share)
			b.eachRound(func() {
				b.fresh(whole(n)+" servers", func(b *bench) {
					add, list := b.groupOver(urls[:n])
					added.add(add)
					listed.add(list)
					both.add(add + list)
				})
			})
			real.row(whole(n), number(added.median()), number(listed.median()), number(both.median()), number(1e3*both.median()/float64(n)), below(viewGoal, both.median()))
		}
		b.print(real)

		inMemory := table{{"sources in memory", "evaluate and list, ms", "µs each", "goal"}}
		for _, share := range []float64{0.125, 0.25, 0.5, 1} {
			var took series
			n := part(b.scaled(memorySources), share)
			b.eachRound(func() { took.add(b.composeInMemory(n)) })
			inMemory.row(whole(n), number(took.median()), decimal(1e3*took.median()/float64(n)), below(viewGoal, took.median()))
		}
		b.print(inMemory)
	}
}

// startSources starts a process with so many NFS servers, each with its own port and file system.
func (b *bench) startSources(n int) (urls []string) {
	self, err := os.Executable()
	b.must(err)
	list := filepath.Join(lab.Dir(b), "urls")
	lab.Command{Args: []string{self, sourcesArg, strconv.Itoa(n), list}}.Start(b, func() bool {
		text, err := os.ReadFile(list)
		return err == nil && json.Unmarshal(text, &urls) == nil
	})
	return urls
}

func serveSources(count, list string) error {
	n, err := strconv.Atoi(count)
	if err != nil {
		return err
	}
	urls := make([]string, n)
	for i := range urls {
		disk := crashfs.New()
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err == nil {
			err = util.WriteFile(disk, groupFile, make([]byte, i), 0o644)
		}
		if err == nil {
			_, err = billynfs.Start(disk, listener, billynfs.Options{Log: slog.New(slog.DiscardHandler)})
		}
		if err != nil {
			return err
		}
		port := listener.Addr().(*net.TCPAddr).Port
		urls[i] = lab.Export{Host: "127.0.0.1", Path: "/", NFSPort: port, MountPort: port}.URL()
	}
	text, _ := json.Marshal(urls) // strings always encode
	if err := os.WriteFile(list, text, 0o644); err != nil {
		return err
	}
	select {}
}

// groupOver returns the milliseconds in which a new gateway, which has never met the servers, takes the view, and a client lists its group.
func (b *bench) groupOver(urls []string) (add, list float64) {
	g := b.startPool(nil)
	source := `root = merge([nfs(url) for url in ["` + strings.Join(urls, `", "`) + `"]], group)`
	add = b.time(g, "views.add", func() error {
		v, err := admin.AddView.Call(context.Background(), admin.Local(g.Data), admin.AddViewArgs{Name: "all", ViewSpec: admin.ViewSpec{Source: source}})
		if err == nil && len(v.Warnings) > 0 {
			err = fmt.Errorf("%d warnings, such as: %s", len(v.Warnings), v.Warnings[0])
		}
		return err
	})
	list = b.time(g, "views.list", func() error {
		export := g.Export
		export.Path = "/all"
		c, members := b.mount(export), 0
		args := nfs3.ReaddirplusArgs{Dir: c.find(c.root, groupFile), DirCount: 64 << 10, MaxCount: 64 << 10}
		eof := false
		for ; !eof && c.err == nil; c.fail(c.wait(0)) {
			c.call(nfs3.ProcReaddirplus, &args, func(d *xdr.Decoder) error {
				var res nfs3.ReaddirplusRes
				res.Decode(d)
				for _, e := range res.Entries {
					if args.Cookie = e.Cookie; e.Attr.Set && e.Name == strconv.FormatUint(e.Attr.Value.Size, 10) {
						members++
					}
				}
				args.Verifier, eof = res.Verifier, res.EOF
				return nil
			})
		}
		if c.err == nil && members != len(urls) {
			return fmt.Errorf("the group has %d members that are right, of %d", members, len(urls))
		}
		return c.err
	})
	return 1e3 * add, 1e3 * list
}

// composeInMemory returns the milliseconds from a spec's text to the sorted listing of its group, on one core.
func (b *bench) composeInMemory(n int) float64 {
	members := make([]view.Member, n)
	for i := range members {
		name := "node" + strconv.Itoa(i)
		members[i] = view.Member{Label: name, Tree: view.Of(memsource.New(name, map[string]uint64{groupFile: 1, "syslog": 1}))}
	}
	runtime.GC()
	return 1e3 * b.time(nil, "views.memory", func() error {
		ctx := context.Background()
		result, err := spec.Evaluate(ctx, "all.star", []byte("root = merge(joined(), group)"), spec.Options{Joined: func() []view.Member { return members }})
		b.must(err)
		root, err := view.Open(ctx, result.Root)
		b.must(err)
		group, err := root.Lookup(ctx, groupFile)
		b.must(err)
		listed, err := group.List(ctx)
		if err == nil && len(listed) != n {
			err = fmt.Errorf("the group has %d members, of %d", len(listed), n)
		}
		return err
	})
}
