package integration

import (
	"encoding/base64"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

// mustRefuse runs a command that must fail with one line, and returns that.
func mustRefuse(t *testing.T, command lab.Command, words string) string {
	t.Helper()
	result := command.Try(t)
	if result.Code != 1 || strings.Count(result.Stderr, "\n") != 1 || !strings.Contains(result.Stderr, words) {
		t.Errorf("%s: want one line with %q, got %+v", command, words, result)
	}
	return result.Stderr
}

func mustSay(t *testing.T, output, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(output) {
		t.Errorf("want %q in:\n%s", pattern, output)
	}
}

func scratchFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(lab.Dir(t), name)
	lab.Must(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

func TestVolumeCommands(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayOptions{})
	note, script := scratchFile(t, "note", "hello"), scratchFile(t, "third.star", "def place(file, partitions):\n    return 'p3'\n")
	g.Run("volume", "create", "home", "--policy", script, "--size", "10 MiB", "--allow", "127.0.0.1(rw,insecure)")
	g.Run("volume", "create", "/plain")
	g.Run("put", note, "/home")
	g.Run("put", note, "/plain")
	g.Run("policy", "set", "round-robin")
	g.Kill()
	g.Start()

	mustSay(t, g.Run("volume", "ls"), `/pool .*\n/home +10 MiB +\d.*B +third.star +127.0.0.1\(rw,insecure\)\n/plain +- +- +round-robin +the gateway's: 127`)
	mustSay(t, g.Run("cat", "/home/note"), "^hello$")
	mustSay(t, g.Run("where", "/home/note"), "on p3")
	mustSay(t, g.Run("policy", "set", "parent", "/plain"), "/plain +parent")
	mustSay(t, g.Run("policy", "explain", "/home/new"), "third.star, set at /home")
	g.Run("layout", "/plain", "--copies", "2", "-r")
	mustSay(t, g.Run("scrub", "--json"), `"compared": 1`)
	mustSay(t, g.Run("volume", "set", "home", "--size", "20M", "--default"), "20 MiB.*the gateway's")

	for words, args := range map[string]string{
		"exists": "create home", "cannot name": "create a:b", "closing parenthesis": "create x --allow *(rw", "--tls-cert": "set home --allow *(xprtsec=tls)",
		"no room": "create x --size 100P", "not both": "set home --default --allow *", "nothing is to be changed": "set home",
		"--force": "rm home", "cannot be removed": "rm pool --force", "no volume": "rm x",
	} {
		mustRefuse(t, g.Command(strings.Fields("volume "+args)...), words)
	}
	mustSay(t, g.Run("volume", "rm", "home", "--force"), "1 name")
	mustRefuse(t, g.Command("ls", "/home"), "no volume")
	g.Run("volume", "create", "home")
	mustSay(t, g.Run("ls", "/home"), "^$")
	g.Run("volume", "rm", "home")
	mustSay(t, g.Run("volume", "ls"), `/pool .*\n/plain .*\n$`)
}

func TestFileCommandsMeetTheRules(t *testing.T) {
	t.Parallel()
	lab.Require(t)
	g := lab.StartGateway(t, lab.GatewayOptions{Guests: true, NonRoot: true})
	note := scratchFile(t, "note", "hello")
	asRoot := func(args ...string) lab.Command { c := g.Command(args...); c.NonRoot = false; return c }
	g.Run("volume", "create", "home", "--allow", "127.0.0.1(rw)")
	asRoot("put", note, "/home").Run(t)
	mustRefuse(t, g.Command("ls", "/home"), "needs the rule '127.0.0.1(rw,insecure)'")

	g.Run("volume", "set", "home", "--allow", lab.Network+"(ro,insecure)") // which has the host's other address
	mustSay(t, g.Run("ls", "-l", "/home"), "65534 +65534 +5 .* note")
	_, advice, _ := strings.Cut(mustRefuse(t, g.Command("put", note, "/home/second"), "'"+lab.HostIP+"(rw,insecure)'"), ": nfsq ")
	g.Run(strings.Fields(strings.ReplaceAll(advice, "'", ""))...)
	g.Run("put", note, "/home/second")

	g.Run("volume", "set", "home", "--allow", "198.51.100.0/24(rw)")
	mustRefuse(t, asRoot("get", "/home/note", lab.Dir(t)), "nfsq volume set home --allow '198.51.100.0/24(rw)' --allow '127.0.0.1(ro)'")
}

func TestServeReadsAConfigFile(t *testing.T) {
	t.Parallel()
	file := scratchFile(t, "nfsq.toml", "\ufeffallow = ['127.0.0.1(ro,insecure)']\r\nmanage-gids = true\r\ncache = '64 mb'\r\nlisten = '127.0.0.1:1'\r\n")
	mustSay(t, lab.Nfsq("config", "check", file).Run(t), "cache +64 MiB\n.*valid")
	g := lab.StartGateway(t, lab.GatewayOptions{Flags: []string{"--config", file}}) // whose --listen wins
	mustSay(t, g.Run("volume", "ls"), `the gateway's: 127.0.0.1\(ro,insecure\)`)
	g.Run("ls")
	withoutID := g.Command("serve", "--config", file)
	withoutID.Args = append([]string{"env", "PATH=" + lab.Dir(t)}, withoutID.Args...)
	mustRefuse(t, withoutID, "--manage-gids: `id -G 0`")
	mustRefuse(t, lab.Nfsq("config", "check", scratchFile(t, "bad.toml", "allow = [\n'*',\n'10.0.0.0/33']")), "line 3: allow:")
}

func TestSecretsStayPrivate(t *testing.T) {
	t.Parallel()
	partitions := []lab.Export{lab.StartGanesha(t, lab.GaneshaOptions{Squash: lab.AllSquash}).Export, lab.StartGoNFS(t), lab.StartBundled(t).Export}
	g := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions})
	g.Run("volume", "create", "home")
	modes := map[string]fs.FileMode{g.Data: 0o700, filepath.Join(g.Data, "token"): 0o600}
	for _, p := range partitions {
		modes[p.Dir+"/nfsq"], modes[p.Dir+"/nfsq/label.a"], modes[p.Dir+"/nfsq/label.b"] = 0o700, 0o600, 0o600
	}
	for path, want := range modes {
		info, err := os.Stat(path)
		if lab.Must(t, err); info.Mode().Perm() != want {
			t.Errorf("%s has the mode %v, want %v", path, info.Mode(), want)
		}
	}

	label, err := os.ReadFile(partitions[0].Dir + "/nfsq/label.a")
	lab.Must(t, err)
	secret, token := string(regexp.MustCompile(`"secret":"(.+?)"`).FindSubmatch(label)[1]), strings.TrimSpace(g.Run("token"))
	raw, err := base64.StdEncoding.DecodeString(secret)
	lab.Must(t, err)
	tokenFile := scratchFile(t, "token", token)
	said := g.Run("status", "--json") + g.Run("volume", "ls", "--json") + g.Run("fsck", "--json") +
		mustRefuse(t, g.Command("add", "nfs://me:"+token+"@127.0.0.1/x"), "nfs://") +
		mustRefuse(t, lab.Nfsq("status", "--gateway", "ftp://127.0.0.1/?token="+token, "--token-file", tokenFile), "URL") +
		mustRefuse(t, lab.Nfsq("status", "--gateway", g.Admin, "--token-file", token), "--token-file") +
		g.Stdout() + g.Stderr()
	for _, private := range []string{token, secret, fmt.Sprintf("%x", raw), fmt.Sprintf("%d", raw)} {
		if strings.Contains(said, private) {
			t.Errorf("%s is in:\n%s", private, said)
		}
	}
}

func TestKernelClientMeetsEachRule(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayOptions{Guests: true})
	guest := lab.StartGuest(t)
	g.Run("volume", "create", "home", "--allow", "198.51.100.0/24(rw)")
	// With noac every system call reaches the gateway, so a new rule shows at once.
	prelude := fmt.Sprintf(`
		attach() { mkdir -p /mnt/$2; mount.nfs %s:/$1 /mnt/$2 -o vers=3,tcp,nolock,noac,retry=0,port=%d,mountport=%[2]d${3-}; }
		refused() { local said; if said=$(eval "$2" 2>&1); then echo "not refused: $2"; return 1; fi; [[ $said == *"$1"* ]] || { echo "$2: $said"; return 1; }; }
		owner() { stat -c %%u:%%g "$1"; }
		user() { setpriv --reuid 1000 --regid 1000 --clear-groups "$@"; }
		`, lab.HostIP, g.NFSPort)
	guest.Run(lab.Root, prelude+`refused 'access denied' 'attach home home'; attach pool pool`)
	mustSay(t, g.Stderr(), regexp.QuoteMeta("add the rule '"+guest.IP+"(rw)'"))
	under := func(options, script string) {
		t.Helper()
		g.Run("volume", "set", "home", "--allow", lab.Network+"("+options+")")
		guest.Run(lab.Root, prelude+script)
	}

	under("rw,no_root_squash", `
		attach home home; cd /mnt/home
		(umask 077; echo secret >roots); equal $(owner roots) 0:0
		echo open >open; chmod 666 open
		refused 'cross-device' 'ln open /mnt/pool/link'
		equal "$(ls /mnt/pool)" ''
		refused 'access denied' 'attach home high ,noresvport'`)
	under("rw,insecure", `
		attach home high ,noresvport; equal $(</mnt/high/open) open; umount /mnt/high; cd /mnt/home
		refused 'Permission denied' 'cat roots'
		touch squashed; equal $(owner squashed) 65534:65534
		user touch users; equal $(owner users) 1000:1000
		user chmod 600 users`)
	under("ro", `cd /mnt/home; equal $(<open) open; refused 'Read-only' 'mkdir dir'; refused 'Read-only' 'chmod 0 squashed'`)
	under("rw,all_squash,anonuid=77,anongid=88", `
		cd /mnt/home; user touch anonymous; equal $(owner anonymous) 77:88
		refused 'not permitted' 'user chmod 666 users'`)
	under("rw,uidmap=1000:51000,gidmap=1000:61000", `
		cd /mnt/home; user touch mapped; equal $(owner mapped) 1000:1000; equal $(owner users) 65534:65534
		refused 'Permission denied' 'user cat users'`)
	g.Run("volume", "set", "home", "--allow", "127.0.0.1(ro)")
	mustSay(t, g.Run("ls", "-l", "/home/mapped"), " 51000 +61000 ")
	guest.Run(lab.Root, prelude+`refused 'Permission denied' 'cat /mnt/home/open'; touch /mnt/pool/still`)

	under("rw", `equal $(</mnt/home/open) open`)
	g.Run("volume", "rm", "home", "--force")
	guest.Run(lab.Root, prelude+`refused 'Stale' 'ls /mnt/home'; rm /mnt/pool/still`)
}
