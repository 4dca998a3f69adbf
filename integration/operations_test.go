package integration

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"nfsquared/dirfile"
	"nfsquared/integration/internal/lab"
)

func saveToken(t *testing.T, token string) string {
	t.Helper()
	file := filepath.Join(lab.Dir(t), "token")
	writeFile(t, file, []byte(token))
	return file
}

func awaitMember(t *testing.T, gateway *lab.Gateway, name, url string) {
	t.Helper()
	lab.Eventually(t, name+" at "+url, func() bool {
		for _, p := range gateway.Status().Partitions {
			if p.Name == name && p.URL == url && p.State == "up" {
				return true
			}
		}
		return false
	})
}

func TestPartitionJoinsByItself(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{Flags: roundRobin})
	joining := []string{"--join", gateway.Admin, "--label", "zone=east", "--token-file"}
	dir := lab.Dir(t)
	result := lab.Nfsq(append([]string{"partition", "--dir", dir}, append(joining, saveToken(t, "wrong"))...)...).Try(t)
	if entries, _ := os.ReadDir(dir); result.Code == 0 || !strings.Contains(result.Stderr, "token") || len(entries) > 0 {
		t.Errorf("with a wrong token: %+v, and it holds %v", result, entries)
	}
	checkThreePartitionsUp(t, gateway)

	token := saveToken(t, gateway.Run("token"))
	gateway.Stop()
	server := lab.StartBundled(t, append(joining, token)...)
	lab.Eventually(t, "a try without a gateway", func() bool { return strings.Contains(server.Stderr(), "trying on") })
	gateway.Start()
	lab.Eventually(t, "the join", func() bool { return strings.Contains(server.Stderr(), "joined the pool") })
	source := plainTree(t, 8)
	gateway.Run("put", source, "/pool/tree")
	if files, _ := filepath.Glob(server.Dir + "/nfsq/data/*/*/*"); len(files) == 0 || !strings.Contains(gateway.Run("status"), "zone=east") {
		t.Errorf("it has no new file, or not its label:\n%s", gateway.Run("status"))
	}

	server.Kill()
	moved := lab.Unserved(t)
	again := lab.Nfsq(append([]string{"partition", "--dir", server.Dir, "--listen", lab.Loopback(moved.NFSPort)}, append(joining, token)...)...)
	again.Start(t, func() bool { return true })
	awaitMember(t, gateway, "p4", moved.URL())
	checkTree(t, gateway, source, "/pool/tree")
	gateway.Run("drain", "p4") // it ends before the gateway does
}

func TestScriptsAsEditorsSaveThem(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	const script = "# Café\ndef place(file, partitions):\n    return \"p3\" if file.name == \"é\" else \"p1\"\n"
	inUTF16 := func(order binary.AppendByteOrder) (b []byte) {
		for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(script, "\n", "\r\n"))) {
			b = order.AppendUint16(b, unit)
		}
		return b
	}
	file, shown := filepath.Join(lab.Dir(t), "mine.star"), ""
	for i, saved := range [][]byte{
		[]byte(script), []byte("\ufeff" + script), []byte(strings.ReplaceAll(script, "\n", "\r\n")),
		inUTF16(binary.LittleEndian), inUTF16(binary.BigEndian),
	} {
		gateway.Run("policy", "unset")
		writeFile(t, file, saved)
		gateway.Run("policy", "set", file)
		if i == 0 {
			shown = gateway.Run("policy", "show")
		}
		choice := lab.JSON[struct{ Choice, Policy string }](gateway, "policy", "explain", "/pool/é")
		if got := gateway.Run("policy", "show"); got != shown || choice.Choice != "p3" || choice.Policy != "mine.star" {
			t.Errorf("form %d gives %+v, and shows as:\n%s", i, choice, got)
		}
	}

	writeFile(t, file, []byte("def place(file, partitions):\n    return (\n\nx = = 1\n"))
	result := gateway.Command("policy", "set", file).Try(t)
	if result.Code == 0 || !strings.Contains(result.Stderr, "mine.star:4") || gateway.Run("policy", "show") != shown {
		t.Errorf("a script that does not compile gives %+v", result)
	}
}

func TestAdoptionFromAStockServer(t *testing.T) {
	t.Parallel()
	server, other := lab.StartGanesha(t, lab.GaneshaOptions{}), lab.StartBundled(t)
	source := sourceTree(t)
	lab.Command{Args: []string{"cp", "-a", source, server.Dir + "/old"}}.Run(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{other.Export}})
	gateway.Run("add", server.URL(), "--name", "nas")

	if out := gateway.Run("adopt", "nas:/old", "/pool/new", "--dry-run"); !strings.Contains(out, "Nothing was changed") || gateway.Run("ls") != "" {
		t.Errorf("the dry run says %q, and leaves %q", out, gateway.Run("ls"))
	}
	if out := gateway.Run("adopt", "nas:/old", "/pool/new"); !strings.Contains(out, "now belong to the pool") {
		t.Errorf("adopt says %q", out)
	}
	if files := gateway.Where("/pool/new/" + bigFile(0)).Files; len(files) != 1 || files[0].Path != "old/"+bigFile(0) {
		t.Errorf("the bytes lie in %+v", files)
	}
	gateway.Run("drain", "nas")
	server.Kill()
	fetched := filepath.Join(lab.Dir(t), "fetched")
	gateway.Run("get", "/pool/new", fetched)
	lab.Command{Args: []string{"diff", "-r", "--no-dereference", source, fetched}}.Run(t)
}

func TestDumpGivesTheLengthsOfADirectoryFile(t *testing.T) {
	t.Parallel()
	server := lab.StartBundled(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{server.Export}})
	gateway.Run("put", plainTree(t, 3), "/pool/tree")
	type part struct {
		Path   string
		Length int64
	}
	var parts []io.Reader
	for _, p := range lab.JSON[struct{ Files []part }](gateway, "dump", "/pool").Files {
		content, err := os.ReadFile(filepath.Join(server.Dir, p.Path))
		lab.Must(t, err)
		parts = append(parts, io.LimitReader(strings.NewReader(string(content)+"an unfinished tail"), p.Length))
		if text := gateway.Run("dump", "/pool"); !strings.Contains(text, fmt.Sprintf("length  %d\n", p.Length)) {
			t.Errorf("the length is missing from:\n%s", text)
		}
	}
	if entries, err := dirfile.Read(parts...); err != nil || len(entries) != 1 || entries[0].Name != "tree" {
		t.Errorf("the parts hold %+v, %v", entries, err)
	}
}

func TestKernelClientWhileThePoolGrowsAndShrinks(t *testing.T) {
	t.Parallel()
	servers, partitions := threeGaneshas(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: []string{"--policy", "parent"}, Guests: true, Unchecked: true})
	guest := lab.StartGuest(t, "fio")
	guest.Mount(gateway.Export, "/mnt/nfs", "vers=3")
	const verifying = `fio --name=fio --size=4m --rw=randwrite --bsrange=4k-128k --ioengine=psync --direct=1 --fallocate=none \
		--verify=crc32c --verify_state_save=0 --verify_fatal=1 --thread --max-jobs=1 --minimal --output=/run/home/fio.out`
	// One fio stays on a file of p1 through the drain; every round also makes a new file.
	job := guest.Start(lab.User, `cd /mnt/nfs; exec 4>log
		round=0
		until signalled; do
			`+verifying+` --filename=old --randseed=$((++round)) --verify_backlog=16 --time_based --runtime=2
			cp old new$round; echo $round >&4; echo $round
		done
		`+verifying+` --filename=old; cp old last; exec 4>&-
		equal "$(<log)" "$(seq $round)"`)
	job.AwaitLines(1)
	if at := gateway.Where("/pool/old"); at.Home != "p1" || at.Partitions[0] != "p1" {
		t.Fatalf("the file is at %+v", at)
	}

	fourth := lab.StartBundled(t, "--join", gateway.Admin, "--token-file", saveToken(t, gateway.Run("token")))
	awaitMember(t, gateway, "p4", fourth.URL())
	script := filepath.Join(lab.Dir(t), "newest.star")
	writeFile(t, script, []byte("def place(file, partitions):\n    return partitions[-1]\n"))
	gateway.Run("policy", "set", script)
	gateway.Run("drain", "p1", "--rate", "4M")
	servers[0].Kill()
	job.AwaitLines(job.Lines() + 1)
	job.Signal()
	job.Wait()
	for _, name := range []string{"old", "last"} {
		if at := gateway.Where("/pool/" + name); at.Home == "p1" || at.Partitions[0] != "p4" {
			t.Errorf("%s is at %+v", name, at)
		}
	}
	gateway.Run("fsck")
	gateway.Stop()

	cold := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions[1:2], Guests: true})
	if members := cold.Status().Partitions; len(members) != 3 || members[0].Name != "p2" || !strings.Contains(cold.Run("policy", "show"), "newest.star") {
		t.Errorf("a cold gateway finds %+v, and %s", members, cold.Run("policy", "show"))
	}
	guest.Mount(cold.Export, "/mnt/cold", "vers=3", "nosharecache")
	guest.Run(lab.User, "cd /mnt/cold; "+verifying+" --filename=old --verify_only; cmp old last")
}
