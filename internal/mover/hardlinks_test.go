package mover

import (
	"context"
	"fmt"
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/testkit/testpool"
)

func TestNamesOutsideAreFoundWithLittleMemory(t *testing.T) {
	defer func(usual int) { maxUnmet = usual }(maxUnmet)
	maxUnmet = 4
	p := testpool.New(t, 1)
	disk := p.Servers[0].Disk
	testpool.Must(t, disk.MkdirAll("old/second", 0o755))
	testpool.Must(t, disk.MkdirAll("old/first", 0o755))
	for i := range 20 {
		name, other := fmt.Sprint("old/first/", i), fmt.Sprint("old/second/", i)
		if i == 7 {
			other = "outside"
		}
		testpool.Must(t, util.WriteFile(disk, name, nil, 0o644))
		testpool.Must(t, disk.Link(name, other))
	}
	got, err := Mover{Engine: p.Engine}.Adopt(context.Background(), AdoptJob{Partition: 1, Source: "old", DryRun: true}, nil)
	if err == nil || got.Failed != 1 || got.Failures[0].Path != "/old/first/7" {
		t.Errorf("got %+v, %v", got, err)
	}
}
