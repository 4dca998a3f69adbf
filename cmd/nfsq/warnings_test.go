package main

import (
	"cmp"
	"go/ast"
	"go/token"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"nfsquared/internal/health"
	"nfsquared/internal/stored/storedtest"
)

var (
	quotedCommand = regexp.MustCompile("`nfsq ([^`]*)`")
	placeholder   = regexp.MustCompile(`%(\[\d\])?[a-z]|\b(SIZE|N)\b`)
)

func wantCommandsToParse(t *testing.T, text string) (n int) {
	t.Helper()
	for _, command := range quotedCommand.FindAllStringSubmatch(text, -1) {
		words := shellWords(placeholder.ReplaceAllString(command[1], "2"))
		found, args, err := newRoot().Find(words)
		if err == nil {
			err = found.ParseFlags(args)
		}
		if err = cmp.Or(err, found.ValidateArgs(found.Flags().Args())); err != nil || !found.HasParent() {
			t.Errorf("%s: %v", command[0], err)
		}
		n++
	}
	return n
}

// spelled returns a sum of strings, with a placeholder for each part that is no literal.
func spelled(e ast.Expr) string {
	switch e := e.(type) {
	case *ast.BasicLit:
		if text, err := strconv.Unquote(e.Value); err == nil {
			return text
		}
	case *ast.BinaryExpr:
		if e.Op == token.ADD {
			return spelled(e.X) + spelled(e.Y)
		}
	}
	return "%s"
}

func TestWarningsNameCommandsThatExist(t *testing.T) {
	commands := 0
	for _, file := range readSource(t)["internal/health"] {
		ast.Inspect(file.File, func(n ast.Node) bool {
			if e, isExpr := n.(ast.Expr); isExpr {
				commands += wantCommandsToParse(t, spelled(e))
			}
			return true
		})
	}
	if commands < len(health.Classes()) {
		t.Errorf("%d kinds of warning name only %d commands", len(health.Classes()), commands)
	}
}

func TestManualListsTheWarnings(t *testing.T) {
	manual, err := os.ReadFile(moduleRoot + "/docs/monitoring.md")
	storedtest.Must(t, err)
	_, table, _ := strings.Cut(string(manual), "| kind | severity | meaning | cure |\n|---|---|---|---|\n")
	table, _, _ = strings.Cut(table, "\n\n")
	var listed []health.Class
	for row := range strings.Lines(table) {
		cells := strings.Split(row, "|")
		for kind := range strings.SplitSeq(cells[1], ",") {
			listed = append(listed, health.Class{Kind: health.Kind(strings.Trim(kind, " `")), Severity: health.Severity(strings.TrimSpace(cells[2]))})
		}
		if wantCommandsToParse(t, cells[4]) == 0 {
			t.Errorf("the manual has no command for%s", cells[1])
		}
	}
	for _, class := range health.Classes() {
		if i := slices.Index(listed, class); i < 0 {
			t.Errorf("docs/monitoring.md lacks %v, or two checks have that kind", class)
		} else {
			listed = slices.Delete(listed, i, i+1)
		}
	}
	if len(listed) > 0 {
		t.Errorf("docs/monitoring.md lists %v, which no check raises", listed)
	}
}
