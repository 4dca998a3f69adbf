package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func TestUpgradeOfAPoolOfFormat1(t *testing.T) {
	t.Parallel()
	var partitions []lab.Export
	for _, name := range []string{"p1", "p2", "p3"} {
		server := lab.StartBundled(t)
		server.Stop()
		lab.Command{Args: []string{"tar", "-xzf", lab.Source("internal/compat/testdata/format1.tar.gz"), "-C", server.Dir, "--strip-components=1", name}}.Run(t)
		server.Start()
		partitions = append(partitions, server.Export)
	}
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions})
	wantFormat := func(format int, key string) {
		t.Helper()
		if got := lab.JSON[struct{ Format int }](gateway, "status").Format; got != format {
			t.Errorf("status has the format %d, want %d", got, format)
		}
		for _, partition := range partitions {
			label, err := os.ReadFile(filepath.Join(partition.Dir, "nfsq/label.a"))
			if lab.Must(t, err); !strings.Contains(string(label), key) {
				t.Errorf("a label lacks %s: %s", key, label)
			}
		}
	}
	files := newVersionedFiles(t, gateway, 3)
	files.write("before")
	wantFormat(1, `{"format":1,`)

	stop := watchPauses(t, gateway.Export)
	if got := lab.JSON[struct{ From, To int }](gateway, "upgrade"); got.From != 1 || got.To != 2 {
		t.Errorf("the upgrade says %+v", got)
	}
	stop()
	wantFormat(2, `{"format":2,`)
	if said := gateway.Run("upgrade"); !strings.Contains(said, "format 2 already") {
		t.Errorf("a second upgrade says %q", said)
	}
	gateway.Replace()
	if lost := files.without("before"); len(lost) > 0 {
		t.Errorf("these files have changed: %v", lost)
	}
}
