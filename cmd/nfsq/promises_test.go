package main

import (
	"errors"
	"flag"
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"io/fs"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"nfsquared/internal/stored/storedtest"
)

var extend = flag.Bool("extend", false, "add what is new to the list of promises")

// promisesPath has one fact a line, so that an addition changes no line that is there.
const promisesPath = "testdata/promises.txt"

// jobResults are the types that a job's result has, by its kind. No route's type says so.
var jobResults = map[string]struct{ dir, name string }{
	"fsck":          {"internal/fsck", "Report"},
	"simulate":      {"internal/mover", "Simulation"},
	"move":          {"internal/mover", "Summary"},
	"rebalance":     {"internal/mover", "Summary"},
	"drain":         {"internal/mover", "Summary"},
	"layout":        {"internal/mover", "Summary"},
	"adopt":         {"internal/mover", "Adopted"},
	"scrub":         {"internal/mover", "Scrubbed"},
	"remove-volume": {"internal/volume", "Deleted"},
}

func TestPromisesAreKept(t *testing.T) {
	s := &surface{t: t, source: readSource(t), facts: map[string]bool{}}
	for dir, files := range s.source {
		for _, f := range files {
			if isPublic(dir) {
				s.addExports(f)
			} else if dir == "internal/admin" {
				s.addRoutes(f)
			}
		}
	}
	for kind, result := range jobResults {
		s.addJSON("job "+kind+" result ", s.source[result.dir][0], ast.NewIdent(result.name), nil)
	}
	s.addCommand(newRoot())

	text, err := os.ReadFile(promisesPath)
	if !*extend || !errors.Is(err, fs.ErrNotExist) {
		storedtest.Must(t, err)
	}
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	for _, line := range promised {
		if !s.facts[line] {
			t.Errorf("this was promised, and is gone or has changed: %s", line)
		}
		delete(s.facts, line)
	}
	switch added := slices.Sorted(maps.Keys(s.facts)); {
	case len(added) == 0:
	case *extend && !t.Failed():
		all := slices.Sorted(slices.Values(slices.Concat(promised, added)))
		storedtest.Must(t, os.WriteFile(promisesPath, []byte(strings.Join(all, "\n")+"\n"), 0o644))
	default:
		t.Errorf("these are new; to promise them for good, run `go test ./cmd/nfsq -run Promises -extend`:\n%s", strings.Join(added, "\n"))
	}
}

// surface gathers what others can come to depend on.
type surface struct {
	t      *testing.T
	source source
	facts  map[string]bool
}

func (s *surface) add(format string, args ...any) { s.facts[fmt.Sprintf(format, args...)] = true }

func (s *surface) addCommand(cmd *cobra.Command) {
	s.add("command %s", cmd.CommandPath())
	cmd.InitDefaultVersionFlag()
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		s.add("command %s --%s %s", cmd.CommandPath(), f.Name, f.Value.Type())
		if f.Shorthand != "" {
			s.add("command %s -%s is --%s", cmd.CommandPath(), f.Shorthand, f.Name)
		}
	})
	for _, below := range cmd.Commands() {
		s.addCommand(below)
	}
}

func (s *surface) addExports(f sourceFile) {
	for _, decl := range f.Decls {
		fn, ok := decl.(*ast.FuncDecl)
		if !ok || !fn.Name.IsExported() {
			continue
		}
		if fn.Recv == nil {
			s.add("go %s.%s %s", f.dir, fn.Name, s.signature(f, fn.Type))
		} else if owner := types.ExprString(fn.Recv.List[0].Type); ast.IsExported(strings.TrimPrefix(owner, "*")) {
			s.add("go %s.(%s).%s %s", f.dir, owner, fn.Name, s.signature(f, fn.Type))
		}
	}
	var last *ast.ValueSpec // which a constant without a value repeats
	f.eachSpec(func(keyword token.Token, spec ast.Spec, position int) {
		switch spec := spec.(type) {
		case *ast.TypeSpec:
			if spec.Name.IsExported() {
				s.addType(f, spec)
			}
		case *ast.ValueSpec:
			if keyword == token.VAR || spec.Values != nil {
				last = spec
			}
			for i, name := range spec.Names {
				if name.IsExported() {
					s.add("go %s.%s %s%s", f.dir, name, keyword, s.value(f, last, i, position))
				}
			}
		}
	})
}

func (s *surface) value(f sourceFile, spec *ast.ValueSpec, i, position int) (text string) {
	if spec.Type != nil {
		text = " " + s.signature(f, spec.Type)
	}
	if i < len(spec.Values) {
		text += " = " + strings.ReplaceAll(types.ExprString(spec.Values[i]), "iota", fmt.Sprint(position))
	}
	return text
}

// addType gives each field of a struct a line, and an interface only one: a new method breaks those who implement it.
func (s *surface) addType(f sourceFile, spec *ast.TypeSpec) {
	fields, isStruct := spec.Type.(*ast.StructType)
	if !isStruct {
		s.add("go %s.%s type %s", f.dir, spec.Name, s.signature(f, spec.Type))
		return
	}
	s.add("go %s.%s type struct", f.dir, spec.Name)
	for _, field := range fields.Fields.List {
		if field.Names == nil {
			s.add("go %s.%s embeds %s", f.dir, spec.Name, s.signature(f, field.Type))
		}
		for _, name := range field.Names {
			if name.IsExported() {
				s.add("go %s.%s.%s %s", f.dir, spec.Name, name, s.signature(f, field.Type))
			}
		}
	}
}

// signature prints a type without the names of parameters. It fails the test on one that an embedder cannot name.
func (s *surface) signature(f sourceFile, typ ast.Expr) string {
	var visit func(ast.Node) bool
	visit = func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.FuncType:
			dropNames(node.Params)
			dropNames(node.Results)
		case *ast.Field:
			ast.Inspect(node.Type, visit)
			return false
		case *ast.SelectorExpr, *ast.Ident:
			name := types.ExprString(node.(ast.Expr))
			if at, defined := s.source.definition(f, node.(ast.Expr)); defined != nil &&
				(!isPublic(at.dir) || at.dir == f.dir && !ast.IsExported(name)) {
				s.t.Errorf("package %s exports something that has the private type %s", f.dir, name)
			}
			return false
		}
		return true
	}
	ast.Inspect(typ, visit)
	return types.ExprString(typ)
}

func dropNames(list *ast.FieldList) {
	if list == nil {
		return
	}
	var unnamed []*ast.Field
	for _, field := range list.List {
		unnamed = append(unnamed, slices.Repeat([]*ast.Field{{Type: field.Type}}, max(len(field.Names), 1))...)
	}
	list.List = unnamed
}

// addRoutes finds the constants of type Route, and the patterns that are given to a mux as they are.
func (s *surface) addRoutes(f sourceFile) {
	ast.Inspect(f.File, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.ValueSpec:
			if route, ok := node.Type.(*ast.IndexListExpr); ok && types.ExprString(route.X) == "Route" && node.Values != nil {
				s.addJSON("route "+literal(node.Values[0])+" takes ", f, route.Indices[0], nil)
				s.addJSON("route "+literal(node.Values[0])+" gives ", f, route.Indices[1], nil)
			} else if node.Names[0].Name == "prefix" && node.Values != nil {
				s.add("http POST %sROUTE", literal(node.Values[0]))
			}
		case *ast.CallExpr:
			if method, ok := node.Fun.(*ast.SelectorExpr); ok && (method.Sel.Name == "Handle" || method.Sel.Name == "HandleFunc") {
				if pattern, plain := node.Args[0].(*ast.BasicLit); plain {
					s.add("http %s", literal(pattern))
				}
			}
		}
		return true
	})
}

func literal(text ast.Expr) string { return strings.Trim(types.ExprString(text), "\"`") }

// addJSON adds a line for each key of a type, by its path. Within are the structs above, for one that holds itself.
func (s *surface) addJSON(path string, in sourceFile, typ ast.Expr, within []*ast.StructType) {
	switch typ := typ.(type) {
	case *ast.StarExpr:
		s.addJSON(path, in, typ.X, within)
	case *ast.ArrayType:
		s.addJSON(path+"[]", in, typ.Elt, within)
	case *ast.MapType:
		s.addJSON(path+".*", in, typ.Value, within)
	case *ast.StructType:
		if slices.Contains(within, typ) {
			s.add("%s as above", path)
			return
		}
		if len(within) == 0 {
			s.add("%san object", path)
		}
		for _, field := range typ.Fields.List {
			for _, key := range jsonKeys(field) {
				s.addJSON(path+key, in, field.Type, append(slices.Clip(within), typ))
			}
		}
	default:
		if at, defined := s.source.definition(in, typ); defined != nil {
			s.addJSON(path, at, defined, within)
		} else {
			s.add("%s %s", path, types.ExprString(typ))
		}
	}
}

// jsonKeys returns what a field adds to a path. An embedded struct adds nothing.
func jsonKeys(field *ast.Field) (keys []string) {
	var tagged string
	if field.Tag != nil {
		tagged, _, _ = strings.Cut(reflect.StructTag(strings.Trim(field.Tag.Value, "`")).Get("json"), ",")
	}
	switch {
	case tagged == "-":
		return nil
	case tagged != "":
		return []string{"." + tagged}
	case field.Names == nil:
		return []string{""}
	}
	for _, name := range field.Names {
		if name.IsExported() {
			keys = append(keys, "."+name.Name)
		}
	}
	return keys
}
