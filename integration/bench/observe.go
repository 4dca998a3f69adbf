package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/admin"
)

// statusOf returns a function that asks for a gateway's status. Unlike the command, it costs next to nothing.
func (b *bench) statusOf(g *lab.Gateway) func() admin.Status {
	api := admin.Local(g.Data)
	return func() admin.Status {
		status, err := admin.GetStatus.Call(context.Background(), api, admin.None{})
		b.must(err)
		return status
	}
}

// residentMiB returns how much memory the gateway has now, and the most that it has had since it started.
func (b *bench) residentMiB(g *lab.Gateway) (now, peak float64) {
	status := b.procFile(g, "status")
	field := func(name string) (kib float64) {
		_, after, _ := strings.Cut(status, name)
		_, err := fmt.Sscan(after, &kib)
		b.must(err)
		return kib
	}
	return field("VmRSS:") / 1024, field("VmHWM:") / 1024
}

// cpuTime returns the processor time that the gateway has used, to a hundredth of a second.
func (b *bench) cpuTime(g *lab.Gateway) (used time.Duration) {
	const userTime, systemTime = 13, 14
	for _, field := range strings.Fields(b.procFile(g, "stat"))[userTime : systemTime+1] {
		ticks, err := strconv.Atoi(field)
		b.must(err)
		used += time.Duration(ticks) * 10 * time.Millisecond
	}
	return used
}

func (b *bench) procFile(g *lab.Gateway, name string) string {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", g.PID(), name))
	b.must(err)
	return string(text)
}
