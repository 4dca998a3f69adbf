package script

import (
	"regexp"
	"strings"

	"go.starlark.net/syntax"
)

// Recursion stays off: the step limit would not protect the stack.
var dialect = syntax.FileOptions{Set: true, While: true, TopLevelControl: true, GlobalReassign: true}

// load is a keyword, so the parser refuses p.load. It is shown this name
// instead, which is as long, so that columns stay true.
const loadAlias = "lo_d"

// fieldsAndText matches comments and strings too, so that no field is found inside one. A
// string need not be closed, or each quote in it would begin a search to the end of the line.
var fieldsAndText = regexp.MustCompile(`(?s)#[^\n]*` +
	`|"""(?:\\.|[^\\])*?(?:"""|\\?\z)|"(?:\\.|[^\\"\n])*"?` +
	`|'''(?:\\.|[^\\])*?(?:'''|\\?\z)|'(?:\\.|[^\\'\n])*'?` +
	`|\.[ \t]*[\pL\pN_]+`)

func parse(filename, text string) (*syntax.File, error) {
	aliased := strings.Contains(text, "load") // the search is slow on a long script
	if aliased {
		text = fieldsAndText.ReplaceAllStringFunc(text, func(match string) string {
			if strings.TrimLeft(match, ". \t") == "load" {
				return strings.TrimSuffix(match, "load") + loadAlias
			}
			return match
		})
	}
	tree, err := dialect.Parse(filename, text, 0)
	if err == nil {
		err = checkShape(tree)
	}
	if err != nil || !aliased {
		return tree, err
	}
	syntax.Walk(tree, func(node syntax.Node) bool {
		if dot, ok := node.(*syntax.DotExpr); ok && dot.Name.Name == loadAlias {
			dot.Name.Name = "load"
		}
		return true
	})
	return tree, nil
}
