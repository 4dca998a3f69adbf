package integration

import (
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func TestConsoleShowsTheWarningsOfStatus(t *testing.T) {
	t.Parallel()
	c := &console{Browser: lab.StartBrowser(t), t: t, spare: lab.StartBundled(t)}
	c.Resize(wide, windowHeight)
	c.gateway = lab.StartGateway(t, lab.GatewayOptions{})
	c.Open(strings.TrimSpace(c.gateway.Run("console")))
	c.Await("#verdict.good h1", "All is well")

	c.gateway.Run("add", c.spare.URL())
	c.Await("#verdict.warn", "1 thing needs attention .*root is on p1, bundled")
	c.Await("#verdict code", "nfsq drain p1")

	for _, name := range []string{"p1", "p2", "p3", "p4"} {
		c.gateway.Run("set", name, "--close")
	}
	c.Await("#verdict.bad", "2 things need attention .*every partition is closed")
	want := lab.JSON[healthStatus](c.gateway, "status").Warnings
	for i := range want {
		want[i] = strings.ReplaceAll(want[i], "`", "")
	}
	if got := c.Texts("#verdict li"); !slices.Equal(got, want) {
		t.Errorf("the console has\n%q, and status\n%q", got, want)
	}
	c.look("overview-warnings")

	c.gateway.Run("set", "p4", "--open")
	c.gateway.Run("drain", "p1")
	c.Await("#verdict.good h1", "All is well")
}
