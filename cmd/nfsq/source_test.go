package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"nfsquared/internal/stored/storedtest"
)

const (
	moduleRoot = "../.."
	module     = "nfsquared/"
)

// source is the module's code without its tests, by directory. It is only parsed, which needs no compiler.
type source map[string][]sourceFile

type sourceFile struct {
	*ast.File
	dir string
}

func readSource(t *testing.T) source {
	t.Helper()
	all, positions := source{}, token.NewFileSet()
	storedtest.Must(t, filepath.WalkDir(moduleRoot, func(name string, e fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case e.IsDir() && name != moduleRoot && (e.Name()[0] == '.' || e.Name() == "testdata"):
			return fs.SkipDir
		case !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		dir := strings.TrimPrefix(filepath.Dir(name), moduleRoot+"/")
		parsed, err := parser.ParseFile(positions, name, nil, parser.SkipObjectResolution)
		all[dir] = append(all[dir], sourceFile{parsed, dir})
		return err
	}))
	return all
}

var majorVersion = regexp.MustCompile(`/v\d+$`)

// imports returns the import paths, by the names that the file knows them by.
func (f sourceFile) imports() map[string]string {
	all := map[string]string{}
	for _, spec := range f.Imports {
		imported := strings.Trim(spec.Path.Value, `"`)
		if spec.Name == nil {
			all[path.Base(majorVersion.ReplaceAllString(imported, ""))] = imported
		} else {
			all[spec.Name.Name] = imported
		}
	}
	return all
}

// eachSpec visits the file's constants, variables and types. Position is the value of iota there.
func (f sourceFile) eachSpec(visit func(keyword token.Token, spec ast.Spec, position int)) {
	for _, decl := range f.Decls {
		if group, ok := decl.(*ast.GenDecl); ok {
			for i, spec := range group.Specs {
				visit(group.Tok, spec, i)
			}
		}
	}
}

// definition returns what a type of the module is defined as, and where. For any other it returns nil.
func (s source) definition(in sourceFile, typ ast.Expr) (at sourceFile, defined ast.Expr) {
	dir := in.dir
	if other, ok := typ.(*ast.SelectorExpr); ok {
		dir, typ = strings.TrimPrefix(in.imports()[other.X.(*ast.Ident).Name], module), other.Sel
	}
	name, _ := typ.(*ast.Ident)
	for _, f := range s[dir] {
		f.eachSpec(func(_ token.Token, spec ast.Spec, _ int) {
			if t, ok := spec.(*ast.TypeSpec); ok && name != nil && t.Name.Name == name.Name {
				at, defined = f, t.Type
			}
		})
	}
	return at, defined
}

func isPublic(dir string) bool {
	top, _, _ := strings.Cut(dir, "/")
	return top != "internal" && top != "cmd" && top != "integration"
}
