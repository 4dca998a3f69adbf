package main

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
)

// measureWithNfsload runs an independent client that has the same workloads, and always runs them all.
// It is called as PROGRAM URL FILES MIB, and prints "workload rate unit" a line.
func (c *comparison) measureWithNfsload(b *bench, target string, srv server, chosen []workload) {
	url := srv.URL() + "&auto-traverse-mounts=0" // or libnfs cannot mount go-nfs
	cmd := exec.Command(c.nfsload, url, strconv.Itoa(4*b.scaled(defaultFiles/4)), strconv.Itoa(b.scaled(defaultMiB)))
	var out strings.Builder
	cmd.Stdout, cmd.Stderr = &out, b.log
	b.time(srv.gateway, target+".nfsload", cmd.Run)
	for _, w := range chosen {
		var rate float64
		_, after, _ := strings.Cut("\n"+out.String(), "\n"+w.name+" ")
		if _, err := fmt.Sscanf(after, "%f "+w.unit, &rate); err != nil {
			b.Fatalf("%s printed no rate in %s for %s; its output was %q", c.nfsload, w.unit, w.name, out.String())
		}
		c.record(b, cell{target, w.name}, rate)
	}
}
