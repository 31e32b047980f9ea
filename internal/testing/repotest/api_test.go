package repotest

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

//go:generate go test -update

var update = flag.Bool("update", false, "rewrite api.txt")

// api.txt lists all that is exported. Programs that use it must go on working, so a line may be added but not changed or removed.
func TestListingIsCurrent(t *testing.T) {
	path, got := testenv.Root(t, "api.txt"), listing(t)
	if *update {
		if err := os.WriteFile(path, []byte(strings.Join(got, "\n")+"\n"), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	want := strings.Split(strings.TrimSpace(string(text)), "\n")
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("this breaks users of %s", line)
		}
	}
	for _, line := range got {
		if !slices.Contains(want, line) {
			t.Errorf("api.txt lacks %s: if it is to stay for good, run go generate ./internal/testing/repotest", line)
		}
	}
}

func listing(t *testing.T) (lines []string) {
	output := goList(t, "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}} {{.DepOnly}} {{.Name}}", "./...")
	exports, public := map[string]string{}, []string{}
	for line := range strings.Lines(output) {
		path, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		words := strings.Split(rest, " ")
		depOnly, name := words[len(words)-2], words[len(words)-1]
		exports[path] = strings.Join(words[:len(words)-2], " ")
		if depOnly == "false" && name != "main" && !strings.Contains(path, "/internal/") && !strings.Contains(path, "/examples/") {
			public = append(public, path)
		}
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for _, path := range public {
		pkg, err := packages.Import(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				lines = append(lines, describe(pkg.Scope().Lookup(name))...)
			}
		}
	}
	slices.Sort(lines)
	return lines
}

// describe returns a line for the object, and for each of its fields and methods.
func describe(object types.Object) []string {
	name := object.Pkg().Name() + "." + object.Name()
	spell := func(t types.Type) string { return types.TypeString(t, (*types.Package).Name) }
	switch object := object.(type) {
	case *types.Const:
		// Users know the members of an enumeration by name, so its numbers may change.
		if _, named := object.Type().(*types.Named); named {
			return []string{name + ": const " + spell(object.Type())}
		}
		return []string{fmt.Sprintf("%s: const %s = %s", name, spell(object.Type()), object.Val().ExactString())}
	case *types.TypeName:
	default:
		return []string{name + ": " + spell(object.Type())}
	}
	lines := []string{name + ": type " + spell(object.Type().Underlying())}
	if fields, ok := object.Type().Underlying().(*types.Struct); ok {
		lines[0] = name + ": type struct"
		for field := range fields.Fields() {
			if field.Exported() {
				lines = append(lines, name+"."+field.Name()+": "+spell(field.Type()))
			}
		}
	}
	for method := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
		if method.Obj().Exported() {
			lines = append(lines, name+"."+method.Obj().Name()+": method "+spell(method.Type()))
		}
	}
	return lines
}
