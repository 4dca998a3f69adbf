package integration

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/health"
)

type healthStatus struct {
	Warnings []string
	Health   []health.Warning
}

// awaitHealth waits until status and the metrics have a warning of a kind, which --check must fail on.
func awaitHealth(t *testing.T, g *lab.Gateway, kind health.Kind) (found health.Warning) {
	t.Helper()
	lab.Eventually(t, "a warning of the kind "+string(kind), func() bool {
		time.Sleep(100 * time.Millisecond)
		all := lab.JSON[healthStatus](g, "status").Health
		i := slices.IndexFunc(all, func(w health.Warning) bool { return w.Kind == kind })
		if i < 0 {
			return false
		}
		found = all[i]
		_, metrics := askAdmin(t, http.MethodGet, g.Admin+"/metrics", "", "")
		return !strings.Contains(metrics, fmt.Sprintf("nfsq_health_warnings{kind=%q,severity=%q} 0\n", kind, found.Severity))
	})
	if check := g.Command("status", "--check").Try(t); check.Code != 1 || !strings.Contains(check.Stdout, "Warning: ") || strings.Count(check.Stderr, "\n") != 1 {
		t.Errorf("nfsq status --check with %v: %+v", found, check)
	}
	return found
}

func awaitWell(t *testing.T, gateways ...*lab.Gateway) {
	t.Helper()
	for _, g := range gateways {
		var last lab.Result
		defer func() {
			if t.Failed() {
				t.Log(last.Stdout)
			}
		}()
		lab.Eventually(t, "all to be well", func() bool {
			time.Sleep(100 * time.Millisecond)
			last = g.Command("status", "--check").Try(t)
			return last.Code == 0
		})
	}
}

// cure runs the command that a warning names.
func cure(g *lab.Gateway, w health.Warning) { g.Run(strings.Fields(w.Command)[1:]...) }

func TestStatusCheck(t *testing.T) {
	t.Parallel()
	servers := []*lab.Bundled{lab.StartBundled(t), lab.StartBundled(t)}
	g := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{servers[0].Export, servers[1].Export}})
	g.Run("status", "--check")
	if out := g.Run("status", "--json"); !strings.Contains(out, `"warnings": []`) || !strings.Contains(out, `"health": []`) {
		t.Errorf("a healthy pool's lists are not empty ones:\n%s", out)
	}

	g.Run("set", "p1", "--close")
	g.Run("set", "p2", "--close")
	closed := awaitHealth(t, g, "all-closed")
	if check := g.Command("status", "--check", "--json").Try(t); check.Code != 1 || !strings.Contains(check.Stdout, `"kind": "all-closed"`) || !g.Healthy() {
		t.Errorf("nfsq status --check --json: %+v; /healthz is good: %t", check, g.Healthy())
	}
	cure(g, closed)
	g.Run("status", "--check")

	source := filepath.Join(lab.Dir(t), "file")
	lab.Must(t, os.WriteFile(source, noise("health", 100<<10), 0o644))
	g.Run("put", source, "/pool/file")
	lab.Must(t, os.Remove(filepath.Join(servers[0].Dir, g.Where("/pool/file").Files[0].Path)))
	g.Command("fsck").Try(t)
	g.Kill()
	g.Start()
	awaitHealth(t, g, "damage")
	g.Stop()
	lab.Nfsq("fsck", "--repair", "--partition", servers[0].URL()).Run(t)
	g.Start()
	g.Run("status", "--check")

	resume := servers[0].Pause()
	awaitHealth(t, g, "root-down")
	resume()
	awaitWell(t, g)
}

func TestClusterHealthIsTheSameAtEveryGateway(t *testing.T) {
	t.Parallel()
	c := lab.StartCluster(t, 3)
	leader := c.Owner("p1")
	others := c.Others(leader)
	for _, g := range c.Gateways {
		g.Run("status", "--check")
	}

	// The script fails only at the gateway that owns the directory.
	script := filepath.Join(lab.Dir(t), "bad.star")
	lab.Must(t, os.WriteFile(script, []byte("def place(file, partitions):\n    return file.colour\n"), 0o644))
	dir := ""
	for i := 0; dir == "" || c.Owner(leader.Where(dir).Home) == leader; i++ {
		dir = fmt.Sprint("/pool/dir", i)
		leader.Run("put", lab.Dir(t), dir)
	}
	leader.Run("policy", "set", script, dir)
	leader.Run("put", script, dir+"/file")
	for _, g := range c.Gateways {
		if w := awaitHealth(t, g, "policy-failing"); len(w.Gateways) != 1 || strings.HasPrefix(w.Gateways[0], leader.Host+":") {
			t.Errorf("%s has %+v, want it seen at the directory's owner alone", g.Host, w)
		}
	}
	leader.Run("policy", "unset", dir)
	awaitWell(t, c.Gateways...)

	others[0].Stop()
	others[0].Start()
	c.Settle()
	for _, g := range c.Gateways {
		g.Run("status", "--check") // a gateway that leaves in good order is not missed
	}

	leader.Kill()
	for _, g := range others {
		awaitHealth(t, g, "gateway-gone")
	}
	leader.Start()
	awaitWell(t, c.Gateways...)

	mend := others[0].Machine().CutFrom(c.EtcdHost)
	awaitHealth(t, others[0], "etcd-away")
	awaitHealth(t, others[1], "gateway-gone")
	mend()
	awaitWell(t, c.Gateways...)
}
