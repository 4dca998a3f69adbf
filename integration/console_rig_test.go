package integration

import (
	"context"
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

var screenshots = flag.String("screenshots", "", "have TestConsole write each screen to this `directory`, wide and narrow, light and dark")

const wide, narrow, windowHeight = 1280, 375, 800

// console is a browser, and the pool whose console it shows.
type console struct {
	*lab.Browser
	t          *testing.T
	gateway    *lab.Gateway
	partitions []*lab.Bundled
	cluster    *lab.Cluster
	spare      *lab.Bundled
}

func startConsole(t *testing.T) *console {
	c := &console{Browser: lab.StartBrowser(t), t: t, spare: lab.StartBundled(t)}
	c.Resize(wide, windowHeight)
	var exports []lab.Export
	for range 3 {
		server := lab.StartBundled(t)
		c.partitions, exports = append(c.partitions, server), append(exports, server.Export)
	}
	c.gateway = lab.StartGateway(t, lab.GatewayOptions{Partitions: exports, Flags: append([]string{"--copies", "2"}, roundRobin...)})
	for name, capacity := range map[string]string{"p1": "96M", "p2": "64M", "p3": "128M"} {
		c.gateway.Run("set", name, "--capacity", capacity)
	}
	return c
}

func (c *console) visit(page string) {
	c.t.Helper()
	c.Click(`nav a[href="#/` + page + `"]`)
}

// look checks that what is shown fits a phone, and that no script has failed. With -screenshots it writes them.
func (c *console) look(name string) {
	c.t.Helper()
	shoot := func(width int, scheme string) {
		if *screenshots != "" {
			if err := os.MkdirAll(*screenshots, 0o755); err != nil {
				c.t.Fatal(err)
			}
			c.Resize(width, windowHeight)
			c.Resize(width, min(lab.Eval[int](c.Browser, "return document.documentElement.scrollHeight"), 2600))
			c.Prefer(scheme)
			c.Screenshot(filepath.Join(*screenshots, fmt.Sprintf("%s-%d-%s.png", name, width, scheme)))
		}
	}
	shoot(wide, "dark")
	shoot(wide, "light")
	shoot(narrow, "light")
	c.Resize(narrow, windowHeight)
	if width := lab.Eval[int](c.Browser, "return document.documentElement.scrollWidth"); width > narrow {
		c.t.Errorf("%s is %d pixels wide, in a window of %d", name, width, narrow)
	}
	c.Resize(wide, windowHeight)
	if faults := c.Faults(); len(faults) > 0 {
		c.t.Errorf("up to %s: %q", name, faults)
	}
}

// letChartsFill is for the screenshots alone.
func letChartsFill(d time.Duration) {
	if *screenshots != "" {
		time.Sleep(d)
	}
}

// keepBusy has a client write and read files in waves, until stop is called.
func keepBusy(t *testing.T, export lab.Export) (stop func()) {
	client := dialRaw(t, export)
	ctx, cancel := context.WithCancel(t.Context())
	var work sync.WaitGroup
	for i := range 3 {
		file, err := client.create(ctx, nfs3.DirOp{Dir: client.root, Name: fmt.Sprintf("render-%d.exr", i)}, false)
		lab.Must(t, err)
		work.Go(func() {
			data := noise("busy", (i+1)*128<<10)
			for start := time.Now(); ctx.Err() == nil; {
				err := client.write(ctx, file, 0, data, nfs3.Unstable)
				for range 2 {
					if err == nil {
						_, err = client.readAll(ctx, file)
					}
				}
				if err != nil && ctx.Err() == nil {
					t.Error(err)
					return
				}
				wave := math.Sin(time.Since(start).Seconds() / float64(2+i))
				time.Sleep(time.Duration(200+120*wave) * time.Millisecond)
			}
		})
	}
	stop = func() { cancel(); work.Wait() }
	t.Cleanup(stop)
	return stop
}
