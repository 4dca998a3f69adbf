package gateway_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"os"
	"path"
	"path/filepath"

	"nfsquared/gateway"
	"nfsquared/placement"
)

// A gateway inside another program, with a policy that keeps video on a partition of its own.
func Example() {
	dir, err := os.MkdirTemp("", "nfsq")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)

	videoOnP3 := placement.Func(func(f placement.File, candidates []placement.Partition) (placement.Choice, error) {
		for _, p := range candidates {
			if (path.Ext(f.Name) == ".mp4") == (p.Name == "p3") {
				return placement.Choice{Partition: p.Name}, nil
			}
		}
		return placement.Choice{}, nil // those are down or full: let the default choose
	})

	// With no Partitions, the pool is three bundled ones.
	g, err := gateway.Start(context.Background(), gateway.Config{
		Data: dir, Listen: "127.0.0.1:0", Admin: "127.0.0.1:0", Policy: videoOnP3, Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		log.Panic(err)
	}
	defer g.Close()

	// Clients can now run g.MountCommand(). Here, store writes a file of a size as one of them would.
	store(g, "film.mp4", 300_000)
	store(g, "notes.txt", 100_000)

	// Each file is a plain file on its partition.
	files, _ := filepath.Glob(filepath.Join(dir, "partitions/*/nfsq/data/*/*/*"))
	for _, file := range files {
		if info, err := os.Stat(file); err == nil && info.Size() > 0 {
			fmt.Println(file[len(dir)+len("/partitions/"):][:2], "has", info.Size(), "bytes")
		}
	}
	// Output:
	// p1 has 100000 bytes
	// p3 has 300000 bytes
}
