package integration

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func TestLibnfsReadsAShareWithItsUsersRights(t *testing.T) {
	t.Parallel()
	lab.RequirePrograms(t, "nfs-ls", "nfs-cat")
	dir, data := lab.Dir(t), noise("share", 3_000_001)
	lab.Must(t, os.Mkdir(filepath.Join(dir, "sub"), 0o755))
	lab.Must(t, os.WriteFile(filepath.Join(dir, "sub/file"), data, 0o644))
	lab.Must(t, os.WriteFile(filepath.Join(dir, "sub/closed"), []byte("secret"), 0))
	share := lab.StartShare(t, "127.0.0.1", true, dir)
	cat := func(export lab.Export) lab.Result { return lab.Command{Args: []string{"nfs-cat", export.URL()}}.Try(t) }
	if got := cat(share.Join("sub/file")); got.Stdout != string(data) {
		t.Errorf("nfs-cat gives %d bytes: %s", len(got.Stdout), got.Stderr)
	}
	if got := cat(share.Join("sub/closed")); got.Code == 0 || strings.Contains(got.Stdout, "secret") {
		t.Errorf("a file that the share's user may not read: %+v", got)
	}
	if listing := (lab.Command{Args: []string{"nfs-ls", "-R", share.URL()}}).Run(t); !regexp.MustCompile(`(?m)^-rw.* 3000001 .*file$`).MatchString(listing) {
		t.Errorf("nfs-ls does not show the file and its size:\n%s", listing)
	}
	share.Stop()
	if _, err := os.Stat("/proc/meminfo"); err == nil {
		if got := cat(lab.StartShare(t, "127.0.0.1", true, "/proc").Join("meminfo")); !strings.Contains(got.Stdout, "MemFree:") {
			t.Errorf("/proc/meminfo: %+v", got)
		}
	}
}

// checkShareOnKernel is for a test that has booted a guest anyway.
func checkShareOnKernel(t *testing.T, guest *lab.Guest) {
	t.Helper()
	source, spec := plainTree(t, 30), filepath.Join(lab.Dir(t), "spec.star")
	deep := strings.Repeat("a-long-name/", 8)
	lab.Must(t, os.MkdirAll(filepath.Join(source, deep), 0o755))
	lab.Must(t, os.Symlink("/etc", filepath.Join(source, "link")))
	writeFile(t, filepath.Join(source, deep, "held"), []byte("held open"))
	writeFile(t, spec, []byte(`root = graft(extend(local("`+source+`"), "tree"), local("/proc"), "proc")`))
	share := lab.StartShare(t, lab.HostIP, false, "--spec", spec, "--allow", lab.Network)
	// With no version given, the client tries 4 first and must be led back to 3.
	guest.Mount(share.Export, "/mnt/share")
	gateway := lab.StartGateway(t, lab.GatewayOptions{Guests: true})
	addViewOf(t, gateway, "viewed", `root = merge([nfs("`+share.URL()+`"), nfs("`+share.URL()+`")], group)`)
	viewed := gateway.Export
	viewed.Path = "/viewed"
	guest.Mount(viewed, "/mnt/viewed", "vers=3")
	version, err := os.ReadFile("/proc/version")
	lab.Must(t, err)
	job := guest.Start(lab.Root, `
		cd /mnt/share
		ls -l proc/sys/fs >/dev/null
		grep -q MemFree: proc/meminfo
		equal "$(<proc/version)" '`+strings.TrimSpace(string(version))+`'
		equal "$(<../viewed/proc/version/1)" "$(<proc/version)"
		grep -q MemFree: ../viewed/proc/meminfo/0
		same_tree `+source+` tree
		equal "$( (: >tree/new) 2>&1 | grep -c Read-only)" 1
		before=$(<proc/uptime)
		viewed=$(<../viewed/proc/uptime/0)
		exec 4<tree/`+deep+`held
		pause
		equal "$(cat <&4)" "held open"
		until [[ $(<proc/uptime) != "$before" ]]; do sleep 0.2; done
		until [[ $(<../viewed/proc/uptime/0) != "$viewed" ]]; do sleep 0.2; done
		[[ $(<proc/uptime) =~ ^[0-9.]+\ [0-9.]+$ ]]`)
	job.AwaitLines(1)
	share.Kill()
	share.Start()
	job.Signal()
	job.Wait()
}
