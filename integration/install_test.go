//go:build !race

package integration

import (
	"debug/elf"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

const coldBuild = 3 * lab.Patience

// machine is a host with a root of its own, which starts as a copy of this machine's.
type machine struct {
	*lab.Host
	t    *testing.T
	root string
}

func newMachine(t *testing.T) *machine {
	m := &machine{t: t, root: lab.Dir(t)}
	lab.Command{Args: []string{"sh", "-ec", `
		mount -t tmpfs changes "$0"
		mkdir "$0/upper" "$0/work" "$0/root"
		mount -t overlay -o "lowerdir=/,upperdir=$0/upper,workdir=$0/work" root "$0/root"
		mount --bind /dev "$0/root/dev"
		mount --bind /proc "$0/root/proc"
		mount -t tmpfs run "$0/root/run"`, m.root}}.Run(t)
	m.Host, m.root = lab.StartHost(t), m.root+"/root"
	return m
}

func (m *machine) command(args ...string) lab.Command {
	return lab.Command{Args: append([]string{"chroot", m.root}, args...)}.On(m.Host)
}

func (m *machine) shell(script string) string {
	m.t.Helper()
	return m.command("bash", "-euo", "pipefail", "-c", script).Run(m.t)
}

// service returns what systemd would run for a unit: its command, with its settings, user, directory and capabilities.
func (m *machine) service(name string) lab.Command {
	unit := "/lib/systemd/system/" + name + ".service"
	text := m.shell("systemd-analyze verify --man=no " + unit + " 2>&1 | grep nfsq && exit 1; cat " + unit)
	key := func(name string) string {
		if found := regexp.MustCompile(`(?m)^` + name + `=(.*)$`).FindStringSubmatch(text); found != nil {
			return found[1]
		}
		return ""
	}
	caps := "-all" + strings.Replace(strings.ToLower(key("AmbientCapabilities")), "cap_", ",+", 1)
	return m.command("sh", "-ec", fmt.Sprintf(`
		install -d -o %[1]s -m %[2]s /var/lib/%[3]s
		for file in %[4]s; do . $file; done
		exec setpriv --reuid %[1]s --regid %[1]s --init-groups --inh-caps %[5]s --ambient-caps %[5]s %[6]s`,
		key("User"), key("StateDirectoryMode"), key("StateDirectory"), key("EnvironmentFile"), caps, key("ExecStart")))
}

func (m *machine) succeeds(args ...string) func() bool {
	return func() bool { return m.command(args...).Try(m.t).Code == 0 }
}

// installDeb builds the package and installs it. A partition is to join the gateway, which admits guests.
func (m *machine) installDeb() {
	t, dist := m.t, lab.Dir(m.t)
	built := strings.Fields(lab.Command{Args: []string{lab.Source("packaging/build"), "-o", dist, runtime.GOARCH}, Timeout: coldBuild}.Run(t))
	binary, err := elf.Open(built[0])
	lab.Must(t, err)
	defer binary.Close()
	if slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		t.Error("the binary is not static")
	}
	lab.Must(t, os.CopyFS(m.root+"/run/dist", os.DirFS(dist)))
	m.shell(`
		dpkg -i /run/dist/*.deb
		nfsq config check /etc/nfsq/nfsq.toml
		sed -i 's/^#listen/listen/; s/^#allow/allow/' /etc/nfsq/nfsq.toml
		sed -i '/^OPTIONS/d; s/^#OPTIONS\(.*\)gateway/OPTIONS\1127.0.0.1/' /etc/nfsq/partition.conf
		grep -q __complete /usr/share/bash-completion/completions/nfsq`)
	m.service("nfsq-gateway").Start(t, m.succeeds("nfsq", "status", "--data", "/var/lib/nfsq"))
	m.shell("{ nfsq status || true; } 2>&1 | grep /var/lib/nfsq")
	m.shell("nfsq token --data /var/lib/nfsq | install -m 640 -g nfsq /dev/stdin /etc/nfsq/token")
	m.service("nfsq-partition").Start(t, m.succeeds("nfsq", "move", "/pool", "--to", "p4", "--data", "/var/lib/nfsq"))
}

// installClone installs the last commit from a clone, which it then removes.
func (m *machine) installClone() {
	if _, err := os.Stat(lab.Source(".git")); err != nil {
		m.t.Skip("needs a git checkout")
	}
	// With the flags of the package's build, Go has compiled it all before.
	lab.Command{Args: []string{"sh", "-ec", `
		git -c safe.directory='*' clone -q "file://$0" clone
		cd clone
		CGO_ENABLED=0 GOBIN=$1 go install -trimpath ./cmd/nfsq
		rm -rf "$PWD"`, lab.Source("."), filepath.Join(m.root, "usr/local/bin")}, Dir: lab.Dir(m.t), Timeout: coldBuild}.Run(m.t)
	m.command("nfsq", "serve", "--data", "/var/lib/nfsq", "--listen", ":2049", "--allow", lab.Network+"(rw)").
		Start(m.t, m.succeeds("nfsq", "status", "--data", "/var/lib/nfsq"))
}

func TestKernelClientOnInstalledGateways(t *testing.T) {
	t.Parallel()
	lab.Require(t, "dpkg-deb", "git", "systemd-analyze")
	packaged, cloned := newMachine(t), newMachine(t)
	packaged.installDeb()
	cloned.installClone()

	source, guest := plainTree(t, 30), lab.StartGuest(t)
	for _, m := range []*machine{packaged, cloned} {
		guest.Run(lab.Root, fmt.Sprintf("mkdir /mnt/%s; mount.nfs %[1]s:/pool /mnt/%[1]s -o vers=3,nolock", m.IP))
		guest.Run(lab.User, fmt.Sprintf("cp -r %s /mnt/%s/tree", source, m.IP))
		guest.DropCaches()
		guest.Run(lab.User, fmt.Sprintf("diff -r %s /mnt/%s/tree", source, m.IP))
		m.shell("nfsq fsck --data /var/lib/nfsq")
	}

	packaged.shell(`
		dpkg --purge nfsq
		test ! -e /usr/bin/nfsq -a ! -e /etc/nfsq/nfsq.toml
		test -d /var/lib/nfsq/partitions -a -d /var/lib/nfsq-partition/nfsq`)
}
