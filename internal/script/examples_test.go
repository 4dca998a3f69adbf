package script_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/script"
	"nfsquared/placement"
	"nfsquared/xref"
)

func example(t testing.TB, name string) *script.Policy {
	t.Helper()
	source, err := os.ReadFile("../../examples/placement/" + name + ".star")
	if err != nil {
		t.Fatal(err)
	}
	return compile(t, string(source))
}

// labelled returns a partition for each "key=value", and names it after the value.
func labelled(labels ...string) (partitions []placement.Partition) {
	for _, label := range labels {
		key, value, _ := strings.Cut(label, "=")
		partitions = append(partitions, placement.Partition{Name: value, Free: 1 << 40, Labels: map[string]string{key: value}})
	}
	return partitions
}

func TestExamples(t *testing.T) {
	type file = placement.File
	const month = 30 * 24 * time.Hour
	pools := map[string][]placement.Partition{
		"video": labelled("media=video", "rack=other"),
		"cold":  labelled("tier=slow", "tier=fast", "rack=other"),
		"teams": labelled("team=design", "team=research", "rack=shared"),
	}
	for _, c := range []struct {
		example    string
		file       file
		down, want string
	}{
		{"video", file{Kind: xref.File, Name: "trip.MP4"}, "", "video"},
		{"video", file{Kind: xref.File, Name: "trip.mkv", Current: "other"}, "", "video"},
		{"video", file{Kind: xref.File, Name: "mp4.txt"}, "", "other"},
		{"video", file{Kind: xref.Directory, Name: "clips.mov"}, "", "other"},
		{"video", file{Kind: xref.File, Name: "trip.mp4"}, "video", ""},

		{"cold", file{Kind: xref.File}, "other", "fast"},
		{"cold", file{Kind: xref.File, Size: 1 << 20, Idle: month, Current: "fast"}, "", "slow"},
		{"cold", file{Kind: xref.File, Size: 1 << 20, Idle: month - time.Second, Age: 2 * month, Current: "other"}, "", "other"},
		{"cold", file{Kind: xref.File, Size: 100, Idle: month, Current: "fast"}, "", "fast"},
		{"cold", file{Kind: xref.File, Size: 1 << 20, Current: "slow"}, "other", "fast"},
		{"cold", file{Kind: xref.File, Size: 1 << 20, Idle: month, Current: "fast"}, "slow", ""},

		{"teams", file{Kind: xref.Directory, Path: "/pool/design"}, "", "design"},
		{"teams", file{Path: "/pool/research/design/notes"}, "", "research"},
		{"teams", file{Path: "/pool/sales/notes"}, "", "shared"},
		{"teams", file{}, "", "shared"},
		{"teams", file{Path: "/pool/design/logo"}, "design", "shared"},
		{"teams", file{Path: "/pool/sales/notes"}, "shared", ""},
	} {
		policy := example(t, c.example)
		up := slices.DeleteFunc(slices.Clone(pools[c.example]), func(p placement.Partition) bool { return p.Name == c.down })
		for range 30 { // a lucky draw must not pass for the rule
			if got, err := policy.Place(c.file, up); err != nil || got.Partition != c.want {
				t.Errorf("%+v: got %q, %v", c, got.Partition, err)
				break
			}
		}
	}
}

func BenchmarkExamples(b *testing.B) {
	labels := []string{"media=video", "tier=slow", "team=design"}
	for len(labels) < 16 {
		labels = append(labels, fmt.Sprint("rack=", len(labels)))
	}
	f := placement.File{Kind: xref.File, Name: "notes.txt", Path: "/pool/design/notes.txt"}
	for _, name := range []string{"video", "cold", "teams"} {
		for _, n := range []int{4, 16} {
			policy, partitions := example(b, name), labelled(labels[:n]...)
			b.Run(fmt.Sprintf("%s/partitions=%d", name, n), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					if _, err := policy.Place(f, partitions); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}
