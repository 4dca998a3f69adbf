package integration

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/stored"
)

// refusal is a start of nfsq serve that must fail with one line and change nothing on the partitions.
type refusal struct {
	partitions          []lab.Export
	data, listen, admin string // fresh ones if empty
	nonRoot             bool
	says                []string // patterns that the line must match: the culprit, the cause and the cure
}

func (r refusal) check(t *testing.T) {
	t.Helper()
	onPartitions := func() snapshot {
		all := snapshot{}
		for _, partition := range r.partitions {
			if partition.Dir == "" {
				continue
			}
			// A live gateway's heartbeat goes on.
			for name, state := range takeSnapshot(t, partition.Dir, "nfsq/owner") {
				all[filepath.Join(partition.Dir, name)] = state
			}
		}
		return all
	}
	before := onPartitions()

	command := lab.Nfsq(append([]string{
		"serve", "--portmap", "off", "--data", cmp.Or(r.data, filepath.Join(lab.Dir(t), "data")),
		"--listen", cmp.Or(r.listen, lab.Loopback(lab.Port(t))), "--admin", cmp.Or(r.admin, lab.Loopback(lab.Port(t))),
	}, lab.PartitionFlags(r.partitions...)...)...)
	command.NonRoot = r.nonRoot
	result := command.Try(t)

	if result.Code != 1 || result.Stdout != "" || strings.Count(result.Stderr, "\n") != 1 {
		t.Errorf("got %+v, want exit code 1 and one line, on stderr", result)
	}
	for _, pattern := range r.says {
		if !regexp.MustCompile("(?i)" + pattern).MatchString(result.Stderr) {
			t.Errorf("%q does not match %q", result.Stderr, pattern)
		}
	}
	for _, partition := range r.partitions {
		if url := partition.URL(); strings.Contains(result.Stderr, url+": "+url) {
			t.Errorf("%q repeats the URL", result.Stderr)
		}
	}
	onPartitions().mustEqual(t, before)
}

// naming returns a pattern for a message that names the export.
func naming(export lab.Export) string {
	if export.Path != "/" {
		return regexp.QuoteMeta(export.Path)
	}
	return strconv.Itoa(export.NFSPort)
}

// afterBlank puts a good, blank partition first, which a hasty gateway would label.
func afterBlank(t *testing.T, bad lab.Export) []lab.Export {
	t.Helper()
	return []lab.Export{lab.StartBundled(t).Export, bad}
}

// newPool starts a gateway on a new pool that holds one file.
func newPool(t *testing.T) (*lab.Gateway, lab.Export) {
	t.Helper()
	partition := lab.StartBundled(t).Export
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{partition}})
	file := filepath.Join(lab.Dir(t), "file")
	writeFile(t, file, []byte("precious"))
	gateway.Run("put", file, "/pool/file")
	return gateway, partition
}

// matching returns a partition's files that match a pattern. There must be some.
func matching(t *testing.T, partition lab.Export, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(partition.Dir, pattern))
	if len(paths) == 0 {
		t.Fatalf("no %s in %s: %v", pattern, partition.Dir, err)
	}
	return paths
}

func TestRefusesUnreachableServer(t *testing.T) {
	t.Parallel()
	bad := lab.Unserved(t)
	refusal{partitions: afterBlank(t, bad), says: []string{naming(bad), "reach|refused", "check|start"}}.check(t)
}

func TestRefusesReadOnlyExport(t *testing.T) {
	t.Parallel()
	bad := lab.StartGanesha(t, lab.GaneshaOptions{ReadOnly: true}).Export
	refusal{partitions: afterBlank(t, bad), says: []string{naming(bad), "read-only", `\brw\b|read-write|writable`}}.check(t)
}

func TestRefusesExportForOtherClients(t *testing.T) {
	t.Parallel()
	bad := lab.StartGanesha(t, lab.GaneshaOptions{Clients: "192.0.2.250"}).Export
	// Ganesha hides such an export, so the gateway cannot tell it from one that does not exist.
	says := []string{naming(bad), `offers none to this host \(127\.0\.0\.1\)`, `export ".*" to it`}
	refusal{partitions: afterBlank(t, bad), says: says}.check(t)
}

// reservedPortAdvice is the cause and both cures when a server refuses a gateway's high port.
var reservedPortAdvice = []string{"(reserved|privileged|source) port|1024", "root|CAP_NET_BIND_SERVICE", "insecure"}

func TestRefusesHighPortAtGanesha(t *testing.T) {
	t.Parallel()
	strict := lab.StartGanesha(t, lab.GaneshaOptions{PrivilegedPort: true}).Export
	partitions := afterBlank(t, strict)
	refusal{partitions: partitions, nonRoot: true, says: append([]string{naming(strict)}, reservedPortAdvice...)}.check(t)
	// One of the cures works: root has reserved ports.
	lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions})
}

func TestKernelServerRefusesHighPort(t *testing.T) {
	t.Parallel()
	knfsd := lab.StartKnfsd(t)
	says := append([]string{naming(knfsd.Export)}, reservedPortAdvice...)
	refusal{partitions: afterBlank(t, knfsd.Export), nonRoot: true, says: says}.check(t)
	checkDoctorsCureOnKnfsd(t, knfsd)
	knfsd.Guest.Run(lab.Root, `equal "$(ls -A `+knfsd.Path+`)" ""`)
}

func TestRefusesPartitionOfAnotherPool(t *testing.T) {
	t.Parallel()
	first, ours := newPool(t)
	second, theirs := newPool(t)
	first.Stop()
	second.Stop()
	says := []string{naming(theirs), "(another|different) pool", "leave|remove|drop|only"}
	refusal{partitions: []lab.Export{ours, theirs}, says: says}.check(t)
}

func TestRefusesNewerFormat(t *testing.T) {
	t.Parallel()
	gateway, partition := newPool(t)
	gateway.Stop()
	labels := map[string][]byte{}
	for _, path := range matching(t, partition, "nfsq/label.*") {
		original, err := os.ReadFile(path)
		lab.Must(t, err)
		labels[path] = original
		payload, _ := stored.OpenFrame(original, 0)
		var label map[string]json.RawMessage
		lab.Must(t, json.Unmarshal(payload, &label))
		label["format"], label["novelty"] = fmt.Append(nil, stored.NewestFormat+1), []byte("true")
		payload, err = json.Marshal(label)
		lab.Must(t, err)
		writeFile(t, path, stored.AppendFrame(nil, payload))
	}

	says := []string{naming(partition), fmt.Sprint("format ", stored.NewestFormat+1), "newer nfsq"}
	t.Run("new directory", refusal{partitions: afterBlank(t, partition), says: says}.check)
	t.Run("its own directory", refusal{partitions: []lab.Export{partition}, data: gateway.Data, says: says}.check)

	for path, original := range labels {
		writeFile(t, path, original)
	}
}

func TestRefusesSameExportTwice(t *testing.T) {
	t.Parallel()
	export := lab.StartBundled(t).Export
	for _, host := range []string{export.Host, "localhost"} {
		t.Run(host, func(t *testing.T) {
			again := export
			again.Host = host
			says := []string{naming(export), "twice|same export", "once|leave|remove|drop"}
			refusal{partitions: []lab.Export{export, again}, says: says}.check(t)
		})
	}
}

func TestRefusesPortInUse(t *testing.T) {
	t.Parallel()
	partitions := []lab.Export{lab.StartBundled(t).Export}
	taken := lab.Loopback(lab.Port(t))
	listener, err := net.Listen("tcp", taken)
	lab.Must(t, err)
	defer listener.Close()
	refusal{partitions: partitions, listen: taken, says: []string{taken, "in use", "--listen"}}.check(t)
	refusal{partitions: partitions, admin: taken, says: []string{taken, "in use", "--admin"}}.check(t)
}

func TestRefusesSecondGateway(t *testing.T) {
	t.Parallel()
	gateway, partition := newPool(t)
	// After a clean restart, the last thing that a gateway does unasked is to remove the old heads.
	gateway.Stop()
	heads := matching(t, partition, "nfsq/catalogs/*/head.*")
	gateway.Start()
	for _, head := range heads {
		lab.Eventually(t, "the removal of "+head, func() bool {
			_, err := os.Stat(head)
			return errors.Is(err, fs.ErrNotExist)
		})
	}

	partitions, says := []lab.Export{partition}, []string{"gateway", "another|already|in use", "stop"}
	refusal{partitions: partitions, says: says}.check(t)
	refusal{partitions: partitions, data: gateway.Data, says: says}.check(t)
	if got := gateway.Run("cat", "/pool/file"); got != "precious" {
		t.Errorf("the first gateway now serves %q", got)
	}
}
