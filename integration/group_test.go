package integration

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func sortedLines(text string) string {
	return strings.Join(slices.Sorted(strings.Lines(text)), "")
}

func addViewOf(t *testing.T, gateway *lab.Gateway, name, spec string) {
	t.Helper()
	file := filepath.Join(lab.Dir(t), "view.star")
	writeFile(t, file, []byte(spec))
	gateway.Run("view", "add", name, file)
}

func TestSharesJoinAViewAndAreReadAsAGroup(t *testing.T) {
	t.Parallel()
	lab.Require(t) // for /proc
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	token := filepath.Join(lab.Dir(t), "token")
	writeFile(t, token, []byte(gateway.Run("token")))
	gateway.Stop() // the shares must wait for it
	shares := map[string]*lab.Share{}
	for name, motd := range map[string]string{"a": "one\ttab\nno newline", "b": "\x1b[2Jcaf\xe9\r\n", "c": "three\n"} {
		dir := lab.Dir(t)
		writeFile(t, filepath.Join(dir, "motd"), []byte(motd))
		writeFile(t, filepath.Join(dir, "node.star"), []byte(`root = merge([local("/proc/meminfo"), local("`+dir+`/motd")], overlay)`))
		shares[name] = lab.StartShare(t, "127.0.0.1", false,
			"--spec", filepath.Join(dir, "node.star"), "--join", gateway.Admin, "--view", "hosts", "--name", name, "--token-file", token)
	}
	gateway.Start()
	for name, share := range shares {
		lab.Eventually(t, name+" to join", func() bool { return strings.Contains(share.Stderr(), "joined the view") })
	}

	const motds = "a: no newline\na: one\ttab\n" + `b: \x1b[2Jcaf\xe9\r` + "\n"
	if got := sortedLines(gateway.Run("group", "cat", "/hosts/motd")); got != motds+"c: three\n" {
		t.Errorf("cat gives %q", got)
	}
	if got := gateway.Run("group", "grep", "-i", "^memfree:", "/hosts/meminfo"); strings.Count(got, ": MemFree:") != 3 || strings.Count(got, "\n") != 3 {
		t.Errorf("grep gives %q", got)
	}
	type results struct {
		Results []struct {
			Member, Error string
			Base64        []byte
			Stat          struct{ Size int }
		}
		Members, Failed int
	}
	for _, r := range lab.JSON[results](gateway, "group", "stat", "/hosts/meminfo").Results {
		if r.Stat.Size < 100 {
			t.Errorf("the size of %s's meminfo is %d", r.Member, r.Stat.Size)
		}
	}

	top := lab.StartGateway(t, lab.GatewayOptions{})
	rack := gateway.Export
	rack.Path = "/hosts"
	other := lab.Dir(t)
	writeFile(t, filepath.Join(other, "motd"), []byte("four\n"))
	addViewOf(t, top, "all", `root = merge({"rack": nfs("`+rack.URL()+`"), "d": nfs("`+lab.StartShare(t, "127.0.0.1", false, other).URL()+`")}, group)`)
	if got := top.Run("group", "grep", "three|four", "/all/motd"); !strings.Contains(got, "c: three\n") || !strings.Contains(got, "d: four\n") {
		t.Errorf("a tree of gateways gives %q", got)
	}

	shares["c"].Kill()
	result := gateway.Command("group", "cat", "--json", "/hosts/motd").Try(t)
	var got results
	if err := json.Unmarshal([]byte(result.Stdout), &got); err != nil || result.Code != 1 || got.Members != 3 || got.Failed != 1 {
		t.Fatalf("with a dead member: %+v, %v", result, err)
	}
	for _, r := range got.Results {
		if (r.Member == "c") != (r.Error != "") || r.Member == "b" && string(r.Base64) != "\x1b[2Jcaf\xe9\r\n" {
			t.Errorf("with a dead member: %+v", r)
		}
	}
	shares["c"].Start()
	if got := sortedLines(gateway.Run("group", "cat", "/hosts/motd")); got != motds+"c: three\n" {
		t.Errorf("after its restart, cat gives %q", got)
	}
}

func TestGroupWriteReachesEveryWritableMember(t *testing.T) {
	t.Parallel()
	gateway, server, shared := lab.StartGateway(t, lab.GatewayOptions{}), lab.StartBundled(t), lab.Dir(t)
	for _, dir := range []string{server.Dir, shared} {
		writeFile(t, filepath.Join(dir, "motd"), []byte("old and long\n"))
	}
	gateway.Run("put", filepath.Join(shared, "motd"), "/pool")
	addViewOf(t, gateway, "sites", `root = merge({"pool": pool("/pool"), "nas": nfs("`+server.URL()+`"), "share": nfs("`+
		lab.StartShare(t, "127.0.0.1", false, shared).URL()+`")}, group)`)
	write := func(input, path string) lab.Result {
		return lab.Command{Args: append([]string{"sh", "-c", `printf "$0" | "$@"`, input}, gateway.Command("group", "write", path).Args...)}.Try(t)
	}
	for _, c := range [][2]string{{"", "/sites/motd"}, {"mistake", "/pool"}, {"mistake", "/sites"}} {
		if result := write(c[0], c[1]); result.Code != 1 || result.Stdout != "" || !strings.Contains(result.Stderr, "--force") {
			t.Errorf("writing %q to %s: %+v", c[0], c[1], result)
		}
	}
	result := write(`new\n`, "/sites/motd")
	if result.Code != 1 || sortedLines(result.Stdout) != "nas: wrote 4 bytes\npool: wrote 4 bytes\n" || !strings.Contains(result.Stderr, "share: failed: read-only") {
		t.Errorf("got %+v", result)
	}
	onServer, err := os.ReadFile(filepath.Join(server.Dir, "motd"))
	if inPool := gateway.Run("group", "cat", "/pool/motd"); err != nil || string(onServer) != "new\n" || inPool != "motd: new\n" {
		t.Errorf("the members hold %q and %q: %v", onServer, inPool, err)
	}
}
