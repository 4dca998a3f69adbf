package main

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/stored/storedtest"
)

const architecture = moduleRoot + "/docs/architecture.md"

var (
	listedPackage = regexp.MustCompile("(\\*\\*)?`([^`]+)`")
	forTestsOnly  = regexp.MustCompile(`^(integration|internal/(testkit|compat|proof))(/|$)|test$`)
)

// layers returns the directories that the table of packages names, in its order.
func layers(t *testing.T) (dirs []string) {
	text, err := os.ReadFile(architecture)
	storedtest.Must(t, err)
	_, table, _ := strings.Cut(string(text), "| packages | job |\n")
	table, _, _ = strings.Cut(table, "\n\n")
	for row := range strings.Lines(table) {
		for _, name := range listedPackage.FindAllStringSubmatch(strings.Split(row, "|")[1], -1) {
			if bold, dir := name[1] != "", name[2]; bold || strings.HasPrefix(dir, "cmd/") {
				dirs = append(dirs, dir)
			} else {
				dirs = append(dirs, "internal/"+dir)
			}
		}
	}
	return dirs
}

func TestImportsFollowTheLayers(t *testing.T) {
	order, code := layers(t), readSource(t)
	for i, dir := range order {
		if code[dir] == nil || slices.Index(order, dir) != i {
			t.Errorf("%s lists %s, which is no package or is listed twice", architecture, dir)
		}
	}
	for dir, files := range code {
		if forTestsOnly.MatchString(dir) {
			continue
		}
		place := slices.Index(order, dir)
		if place < 0 {
			t.Errorf("%s is missing from the table in %s", dir, architecture)
			continue
		}
		wrong := map[string]bool{}
		for _, f := range files {
			for _, spec := range f.Imports {
				if other, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours && slices.Index(order, other) < place {
					wrong[other] = true
				}
			}
		}
		for other := range wrong {
			t.Errorf("%s imports %s, which does not come after it in %s", dir, other, architecture)
		}
	}
}
