package integration

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/doctor"
)

// diagnose runs nfsq doctor, which must find these things and leave the export's files as they were.
func diagnose(t *testing.T, export lab.Export, nonRoot bool, codes ...string) doctor.Report {
	t.Helper()
	files := func() snapshot {
		if export.Dir == "" {
			return nil
		}
		return takeSnapshot(t, export.Dir, "nfsq/owner")
	}
	before := files()
	command := lab.Nfsq("doctor", "--json", export.URL())
	command.NonRoot = nonRoot
	result := command.Try(t)
	var report doctor.Report
	if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil || report.Usable != (result.Code == 0) {
		t.Fatalf("%+v: %v", result, err)
	}
	for _, code := range codes {
		if !slices.ContainsFunc(report.Findings, func(f doctor.Finding) bool { return f.Code == code }) {
			t.Fatalf("%s was not found:\n%s", code, result.Stdout)
		}
	}
	files().mustEqual(t, before)
	return report
}

func TestDoctorsCuresWorkOnGanesha(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		options lab.GaneshaOptions
		nonRoot bool
		mode    os.FileMode
		code    string
	}{
		"read-only":      {lab.GaneshaOptions{ReadOnly: true}, false, 0o777, "read-only"},
		"for others":     {lab.GaneshaOptions{Clients: "192.0.2.250"}, false, 0o777, "not-exported"},
		"reserved port":  {lab.GaneshaOptions{PrivilegedPort: true}, true, 0o777, "host-or-port-refused"},
		"root squashed":  {lab.GaneshaOptions{Squash: lab.RootSquash}, false, 0o755, "cannot-write"},
		"all squashed":   {lab.GaneshaOptions{Squash: lab.AllSquash}, true, 0o755, "cannot-write"},
		"another user's": {lab.GaneshaOptions{}, true, 0o700, "cannot-write"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sick := lab.StartGanesha(t, withDirOfMode(t, c.options, c.mode))
			report := diagnose(t, sick.Export, c.nonRoot, c.code)
			if report.Usable || report.Cure == nil {
				t.Fatalf("no problem, or no cure: %+v", report)
			}
			sick.Kill()
			for _, command := range report.Cure.Commands {
				lab.Command{Args: []string{"sh", "-c", command}}.Run(t)
			}
			cured := lab.StartGanesha(t, lab.GaneshaOptions{Dir: sick.Dir, Block: report.Cure.Ganesha})
			if report := diagnose(t, cured.Export, c.nonRoot, "writable", "space"); !report.Usable || report.Cure != nil {
				t.Errorf("after the cure: %+v", report)
			}
		})
	}
}

// checkDoctorsCureOnKnfsd is for a test that has booted the server anyway.
func checkDoctorsCureOnKnfsd(t *testing.T, knfsd *lab.Knfsd) {
	t.Helper()
	diagnose(t, knfsd.Export, false, "writable", "squashed", "reserved-port")
	line := diagnose(t, knfsd.Export, true, "host-or-port-refused").Cure.Exports
	// A tmpfs has no id of its own.
	knfsd.Guest.Run(lab.Root, `
		echo '`+strings.Replace(line, ")", ",fsid=1)", 1)+`' >/run/exports
		mount --bind /run/exports /etc/exports
		exportfs -ra`)
	diagnose(t, knfsd.Export, true, "writable")
}

func withDirOfMode(t *testing.T, options lab.GaneshaOptions, mode os.FileMode) lab.GaneshaOptions {
	options.Dir = filepath.Join(lab.Dir(t), "an export")
	lab.Must(t, os.Mkdir(options.Dir, 0))
	lab.Must(t, os.Chmod(options.Dir, mode))
	return options
}

func TestDoctorOnDefaultsAndMistypedURLs(t *testing.T) {
	t.Parallel()
	export := lab.StartGanesha(t, lab.GaneshaOptions{Squash: lab.RootSquash, PrivilegedPort: true}).Export
	if report := diagnose(t, export, false, "writable", "squashed", "reserved-port"); !report.Usable {
		t.Errorf("root cannot use it: %+v", report)
	}
	if text := lab.Nfsq("doctor", export.URL()).Run(t); !strings.Contains(text, "nfsq add '"+export.URL()+"'") {
		t.Errorf("no next step in:\n%s", text)
	}
	diagnose(t, lab.Unserved(t), false, "unreachable")
	export.Path = "/elsewhere"
	if result := lab.Nfsq("doctor", export.URL()).Try(t); result.Code != 1 || !strings.Contains(result.Stdout, export.Dir) ||
		!strings.Contains(result.Stdout, "/elsewhere 127.0.0.1(rw,sync,") {
		t.Errorf("want the path that is exported, and a line for the other: %+v", result)
	}
}

func TestDoctorWithoutPortmapper(t *testing.T) {
	t.Parallel()
	result := lab.Nfsq("doctor", "127.0.0.1:/export").On(lab.StartHost(t)).Try(t)
	if result.Code != 1 || !strings.Contains(result.Stdout, "no portmapper") || !strings.Contains(result.Stdout, "rpcbind") {
		t.Errorf("got %+v", result)
	}
}

func TestDoctorOnGoNFS(t *testing.T) {
	t.Parallel()
	if report := diagnose(t, lab.StartGoNFS(t), false, "writable", "never-syncs", "size-unknown"); !report.Usable {
		t.Errorf("a pool can use go-nfs: %+v", report)
	}
}

func TestDoctorOnAFullDisk(t *testing.T) {
	t.Parallel()
	lab.Require(t)
	dir := lab.Dir(t)
	lab.Command{Args: []string{"mount", "-t", "tmpfs", "-o", "size=512k", "small", dir}}.Run(t)
	t.Cleanup(func() { _ = syscall.Unmount(dir, 0) })
	port := lab.Port(t)
	export := lab.Export{Host: "127.0.0.1", Path: "/", NFSPort: port, MountPort: port, Dir: dir}
	lab.Nfsq("partition", "--dir", dir, "--listen", lab.Loopback(port)).Start(t, func() bool {
		return !strings.Contains(lab.Nfsq("doctor", export.URL()).Try(t).Stdout, "no NFS server")
	})
	if diagnose(t, export, false, "full").Usable {
		t.Error("it is called usable")
	}
}

func TestDoctorLeavesAPoolAlone(t *testing.T) {
	t.Parallel()
	gateway, partition := newPool(t)
	if text := lab.Nfsq("doctor", partition.URL()).Run(t); !strings.Contains(text, "partition p1") || !strings.Contains(text, "a gateway on") {
		t.Errorf("the member and its gateway are not named:\n%s", text)
	}
	gateway.Stop()
	if report := diagnose(t, partition, false, "in-a-pool", "writable"); !report.Member {
		t.Errorf("got %+v", report)
	}
}
