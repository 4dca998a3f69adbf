package lab

import (
	"fmt"
	"testing"
)

// Export says where a server offers a file system.
type Export struct {
	Host               string
	Path               string
	NFSPort, MountPort int    // 0: ask the portmapper
	Dir                string // where the files lie on this machine, if they do
}

// URL returns the export in libnfs's notation.
func (e Export) URL() string {
	url := "nfs://" + e.Host + e.Path
	if e.NFSPort != 0 {
		url += fmt.Sprintf("?nfsport=%d&mountport=%d", e.NFSPort, e.MountPort)
	}
	return url
}

// Join returns the export of a path inside e.
func (e Export) Join(name string) Export {
	e.Path += "/" + name
	e.Dir = ""
	return e
}

// PartitionFlags returns a --partition flag for each export.
func PartitionFlags(exports ...Export) []string {
	var flags []string
	for _, export := range exports {
		flags = append(flags, "--partition", export.URL())
	}
	return flags
}

// Unserved returns an export on a loopback port where nothing listens.
func Unserved(t *testing.T) Export {
	t.Helper()
	port := Port(t)
	return Export{Host: "127.0.0.1", Path: "/", NFSPort: port, MountPort: port}
}
