package integration

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

// TestConsole is one operator's session, so each step builds on those before.
func TestConsole(t *testing.T) {
	t.Parallel()
	c := startConsole(t)
	for _, step := range []func(){
		c.signIn, c.seeEmptyPool, c.putFiles, c.seeBusyPool, c.browse, c.tunePlacement, c.addAndDrain, c.loseServers, c.seeCluster,
	} {
		step()
	}
}

func (c *console) signIn() {
	g := c.gateway
	token, link := strings.TrimSpace(g.Run("token")), strings.TrimSpace(g.Run("console"))
	if !strings.Contains(g.Stdout(), "nfsq console --data "+g.Data) || strings.Contains(g.Stdout()+g.Stderr()+link, token) {
		c.t.Errorf("want the way to a link, and no token, in:\n%s%s%s", g.Stdout(), g.Stderr(), link)
	}
	c.Open(link)
	c.Await("h1", "All is well")
	if at := lab.Eval[string](c.Browser, "return location.href + document.cookie"); at != g.Admin+"/#/" {
		c.t.Errorf("the address and cookies are %q after signing in", at)
	}
	c.Click("#sign-out")
	c.Open(link)
	c.Await("#sign-in [role=alert]", "used already")
	c.look("sign-in")
	c.Press("wrong" + lab.Enter)
	c.Await("#sign-in [role=alert]", "not this gateway’s token")
	c.Paste("#token", token)
	c.Press(lab.Enter)
}

func (c *console) seeEmptyPool() {
	c.Await("#allocations", "There are none")
	c.Await("#jobs", "No job is running|none running")
	c.Await("#clients", "No client is connected")
	c.Await("#copies", "keeps 2 Nothing is short")
	c.Await("#gateways", regexp.QuoteMeta(lab.Loopback(c.gateway.NFSPort))+" up")
	letChartsFill(3 * time.Second)
	c.look("overview-empty")
	c.visit("files")
	c.Click(`a[href="#/files/pool"]`)
	c.Await("#entries", "This directory is empty")
	c.look("files-empty")
}

// oddNames are shown as their values.
var oddNames = map[string]string{
	"<img src=x onerror=alert(1)>": "<img src=x onerror=alert(1)>",
	"caf\xe9":                      `caf\xe9`,
	"gpj.\u202eexe":                `gpj.\u202eexe`,
	"two\nlines\x1b[2J":            `two\x0alines\x1b[2J`,
	"50% #1?a=b&%uDCE9":            "50% #1?a=b&%uDCE9",
	"Ünïcödé שלום":                 "Ünïcödé שלום",
	strings.Repeat("long", 60):     strings.Repeat("long", 60),
}

const manyFiles = 210

func (c *console) putFiles() {
	source := lab.Dir(c.t)
	for i, name := range []string{"arrival.mkv", "harbour.mkv", "interview.mp4", "night.mp4", "titles.mkv", "stills.tar"} {
		writeFile(c.t, filepath.Join(source, "films", name), noise(name, (i+1)<<20))
	}
	for name := range oddNames {
		writeFile(c.t, filepath.Join(source, "odd", name, name), []byte(name))
	}
	for i := range manyFiles {
		writeFile(c.t, filepath.Join(source, "many", fmt.Sprint("frame-", i)), nil)
	}
	for _, allocation := range [][2]string{{"teams", "48M"}, {"teams/editing", "32M"}, {"teams/sound", "8M"}} {
		c.gateway.Run("mkalloc", "/pool/"+allocation[0], allocation[1])
	}
	c.gateway.Run("put", filepath.Join(source, "films", "night.mp4"), "/pool/teams/editing")
	c.gateway.Run("move", "/pool/teams", "--to", "p3")
	c.gateway.Run("set", "p3", "--close") // so that a policy has films to bring there
	c.gateway.Run("put", filepath.Join(source, "films"), "/pool")
	c.gateway.Run("set", "p3", "--open")
	c.gateway.Run("put", filepath.Join(source, "odd"), "/pool")
	c.gateway.Run("put", filepath.Join(source, "many"), "/pool")
	c.gateway.Run("volume", "create", "home", "--size", "4M")
}

func (c *console) seeBusyPool() {
	c.visit("")
	stop := keepBusy(c.t, c.gateway.Export)
	defer stop()
	c.Reload()
	rate := "1K"
	if *screenshots != "" {
		rate = "400K" // which is half done by then
	}
	c.gateway.Run("scrub", "/pool/films", "--rate", rate, "--detach")
	c.Await("#calls .figure", `^[1-9]`)
	c.Await("#throughput", `[KM]iB/s read [\d.]+ [KM]iB/s write`)
	c.Await("#clients tbody tr", `^127\.0\.0\.1 \d+ connections? [1-9]`)
	for _, name := range []string{"p1", "p2", "p3"} {
		c.Await(".vitals", name+` up .* [1-9][\d.]*% full .* [\d.]+ [µm]s latency .*/s read`)
		for _, chart := range []string{"Fill", "Latency", "Throughput"} {
			c.Await(fmt.Sprintf(`[aria-label="%s of %s"] .line[d^=M]`, chart, name), "")
		}
		c.Await(`[aria-label="Health of `+name+`"] .good`, "")
	}
	c.Await("#allocations .tree .tree li", `^editing [\d.]+ MiB of 32 MiB`)
	c.Await("#allocations li", `^/home .* of 4 MiB`)
	c.Await("#jobs li:has(progress[value])", `scrub /pool/films .*%`)
	letChartsFill(30 * time.Second)
	c.look("overview-busy")
	c.Click("#jobs li button")
	c.Click("dialog .danger")
	c.Await("#jobs li", "scrub .* cancelled")
}

func (c *console) browse() {
	const path = "/pool/films/night.mp4"
	at := c.gateway.Where(path)
	c.visit("files")
	c.Await("main tr", "^home ")
	c.look("volumes")
	c.Click(`a[href="#/files/pool"]`)
	c.Click(`a[href="#/files/pool/films"]`)
	c.Await("#entries tr", "^night.mp4 4 MiB .* "+strings.Join(at.Partitions, " ")+" "+at.Home+"$")
	c.look("files")
	c.Click(`a[href="#/files` + path + `"]`)
	for _, file := range at.Files {
		c.Await("#pieces tr", "^"+file.Partition+" current all "+file.Path+"$")
	}
	c.look("file")

	c.Type("#go-to", "/pool/many"+lab.Enter)
	c.Await("#entries footer", fmt.Sprint(manyFiles, " entries.* page 1"))
	first := c.Texts(".entry")
	c.look("files-paged")
	c.Click("[rel=next]")
	c.Await("#entries footer", "page 2")
	all := slices.Concat(first, c.Texts(".entry"))
	if slices.Sort(all); len(all) != manyFiles || len(slices.Compact(all)) != manyFiles {
		c.t.Errorf("the pages have %d names, want each of %d once", len(all), manyFiles)
	}
	c.Click("[rel=prev]")
	c.Await("#entries footer", "page 1")

	c.Type("#go-to", "missing"+lab.Enter)
	c.Await("main [role=alert]", "/pool/many/missing: no such file")
	c.browseOddNames()
}

func (c *console) browseOddNames() {
	c.Type("#go-to", "/pool/odd"+lab.Enter)
	c.Await("#entries footer", fmt.Sprint("^", len(oddNames), " entries"))
	c.look("files-odd")
	shown := c.Texts(".entry .name")
	links := lab.Eval[[]string](c.Browser, "return [...document.querySelectorAll('.entry')].map(a => a.href)")
	for name, want := range oddNames {
		i := slices.Index(shown, want)
		if i < 0 {
			c.t.Fatalf("%q is not among %q", want, shown)
		}
		c.Open(links[i])
		c.Await("main", regexp.QuoteMeta("odd / "+want+" Go ")+".*"+regexp.QuoteMeta(fmt.Sprintf("%s %d B", want, len(name))))
	}
}

func (c *console) tunePlacement() {
	c.gateway.Run("set", "p3", "--label", "media=video")
	c.Type("#go-to", "/pool/films"+lab.Enter)
	c.Click(`a[href="#/placement/pool/films"]`)
	c.Click("#policy-kind [value=script]")
	c.Await("#fault", "compiles")

	c.Paste("#source", "def place(file, partitions):")
	c.Press(lab.Enter + "return nowhere")
	c.Await("#fault", "Line 2, column 12: undefined: nowhere")
	c.Await(".editor .marked", "^2$")
	c.look("placement-error")

	c.Click("#apply")
	c.visit("partitions")
	c.Open(c.gateway.Admin + "/#/placement/pool/films")
	c.Await("#fault", "undefined: nowhere") // the edit was kept
	c.Click("#discard")
	c.Await("#fault", "compiles")

	c.Paste("#source", "def place(file, partitions):\n    first = partitions[0]\n    return partitions[9]")
	c.Click("#simulate")
	c.Await("#simulation", "It fails for 6 files")
	c.Await(".editor .marked", "^3$")

	const script = `# Video goes to the video server.
def place(file, partitions):
    if file.name.endswith((".mkv", ".mp4")):
        video = [p for p in partitions if p.labels.get("media")]
        return most_free(file, video)
    return None
`
	c.Paste("#source", script)
	c.Click("#simulate")
	c.Await("#simulation", "5 of 6 files would move, 15 MiB")
	bars := lab.Eval[[]float64](c.Browser, `return [...document.querySelectorAll('.bars[data-key=p3] rect')].map(r => r.width.baseVal.value)`)
	if len(bars) != 2 || bars[0] <= 0 || bars[1] <= bars[0] {
		c.t.Errorf("the bars of p3 are %v long, want it to grow", bars)
	}
	if policies := c.gateway.Run("policy", "show"); strings.Contains(policies, "/pool/films") {
		c.t.Errorf("a simulation, or a script with an error, has set the policy:\n%s", policies)
	}
	c.Click("#move-files")
	c.Click("#apply")
	c.Await("#edit [role=status]", "moves those that exist")
	c.Await("#policies li", "/pool/films policy.star")
	c.look("placement")
	for _, name := range []string{"arrival.mkv", "harbour.mkv", "interview.mp4", "night.mp4", "titles.mkv"} {
		lab.Eventually(c.t, name+" to move", func() bool { return slices.Contains(c.gateway.Where("/pool/films/"+name).Partitions, "p3") })
	}
	c.Click("#policies button")
	c.Click("dialog .danger")
	c.AwaitNone("#policies button")
}

func (c *console) addAndDrain() {
	c.visit("partitions")
	c.Paste("#add-url", "nonsense")
	c.Press(lab.Enter)
	c.Await("#add [role=alert]", "nonsense")
	c.Paste("#add-url", c.spare.URL())
	c.Press(lab.Tab + "spare" + lab.Tab + "80M" + lab.Tab + "rack=<b>7</b>" + lab.Enter)
	c.Await(".member", "^spare up rack=<b>7</b> .* of 80 MiB")
	c.Click(`[aria-label="Close spare"]`)
	c.Await(".member", "^spare up closed")
	c.look("partitions")

	c.Click(`[aria-label="Drain p2"]`)
	c.Await("dialog", `Drain p2\? What it holds \([1-9]\d* files`)
	c.Press(lab.Enter) // the focus is on Cancel
	c.AwaitNone("dialog")
	if jobs := c.gateway.Run("jobs"); strings.Contains(jobs, "drain") {
		c.t.Errorf("a drain began without a yes:\n%s", jobs)
	}
	c.Click(`[aria-label="Drain p2"]`)
	c.Type("#drain-rate", "fast"+lab.Enter)
	c.Await("dialog [role=alert]", "not a size")
	c.look("drain")
	c.Type("#drain-rate", "1G"+lab.Enter)
	c.Await("#jobs li", "drain p2 .* done")
	c.AwaitNone(".member[data-key=p2]")
	if status := c.gateway.Run("status"); strings.Contains(status, "p2") {
		c.t.Errorf("after the drain:\n%s", status)
	}
}

func (c *console) loseServers() {
	c.visit("")
	c.partitions[2].Kill()
	if _, err := exec.LookPath("etcd"); err == nil && lab.Isolated() {
		c.cluster = lab.StartCluster(c.t, 2) // for the next step, while the pool takes its time to give up on p3
	}
	c.Await("#verdict", "attention .*p3 is down")
	c.Await("#copies li", "on p3 down out of reach")
	c.Await(`[aria-label="Health of p3"] .bad`, "")
	c.Await("#copies li", "on p1 1 of 2 mirrors") // since spare is closed
	letChartsFill(10 * time.Second)
	c.look("overview-trouble")
	c.partitions[2].Start()

	c.gateway.Stop()
	c.Await("#banner", "This gateway does not answer")
	c.Await("#gateways", "not answering")
	c.look("overview-lost")
	c.gateway.Start()
	c.AwaitNone("#banner p")
}

func (c *console) seeCluster() {
	lab.Require(c.t, "etcd")
	leader := c.cluster.Owner("p1")
	member := c.cluster.Others(leader)[0]
	c.Open(strings.TrimSpace(member.Run("console")))
	client := dialRaw(c.t, leader.Export)
	_, err := client.create(c.t.Context(), nfs3.DirOp{Dir: client.root, Name: "shared"}, false)
	lab.Must(c.t, err)
	c.Await("#gateways tr", `\(this one\) `+member.Host+`:\d+ member`)
	c.Await("#gateways tr", leader.Host+`:\d+ leader`)
	c.Await("#clients tr", "to "+leader.Host)
	for g, own := range map[*lab.Gateway]int{leader: 1, member: 0} {
		_, metrics := askAdmin(c.t, http.MethodGet, g.Admin+"/metrics", "", "")
		for _, series := range []string{"nfsq_gateway_leader", `nfsq_nfs_calls_total{procedure="CREATE"}`} {
			if want := fmt.Sprintf("\n%s %d\n", series, own); !strings.Contains(metrics, want) {
				c.t.Errorf("the metrics of %s lack %q", g.Host, want)
			}
		}
	}
	c.Open(member.Admin + "/#/files/pool")
	c.Await("#entries", "shared")
	c.visit("")
	if *soak { // this waits for a lease to run out
		leader.Kill()
		c.Await("#gateways tr", leader.Host+`:\d+ not answering`)
		c.look("overview-failover")
	} else {
		leader.Stop()
	}
	c.Await("#gateways tr", leader.Host+`:\d+ gone`)
	c.Await("#gateways tr", member.Host+`:\d+ leader`)
	c.look("overview-cluster")
}
