package coverage_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/net/html"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/isa"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func cover(t *testing.T, spec *bpfvm.Spec, input []byte) *bpfvm.Coverage {
	t.Helper()
	coverage := new(bpfvm.Coverage)
	module, err := bpfvm.Load(spec, &bpfvm.Options{Coverage: coverage})
	check(t, err)
	program, err := module.Program("")
	check(t, err)
	_, err = program.Run(input)
	check(t, err)
	return coverage
}

// loop covers a program that starts with a loop of three iterations, and skips a branch.
func loop(t *testing.T, function, file, text string) *bpfvm.Coverage {
	t.Helper()
	o := object.FromCode(asm.MustAssemble("top: r0 += 1\nif r0 < 3 goto top\nif r0 == 3 goto +2\nif r0 == 4 goto +1\nr0 = 0\nexit"), isa.LittleEndian)
	o.Functions[0].Name = function
	o.Lines = []object.Line{{Index: 0, File: file, Line: 2, Text: text}, {Index: 3, File: file, Line: 4}, {Index: 5}}
	return cover(t, (*bpfvm.Spec)(object.Hide(o)), nil)
}

func written(t *testing.T, c *bpfvm.Coverage, name string, sourceDirs ...string) string {
	t.Helper()
	check(t, c.WriteFile(name, sourceDirs...))
	return read(t, name)
}

func read(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(name)
	check(t, err)
	return string(data)
}

func TestLCOV(t *testing.T) {
	dir := t.TempDir()
	standIn := filepath.Join(dir, "c.info.src", "a.c")
	want := "TN:\nSF:" + standIn + "\n" + strings.Join(strings.Fields(`FN:2,f FNDA:1,f FNF:1 FNH:1
		BRDA:2,0,0,2 BRDA:2,0,1,1 BRDA:2,1,0,1 BRDA:2,1,1,0 BRDA:4,0,0,- BRDA:4,0,1,- BRF:6 BRH:3
		DA:2,3 DA:4,0 LF:2 LH:1 end_of_record`), "\n") + "\n"
	if got := written(t, loop(t, "f", "../../a.c", "do {"), filepath.Join(dir, "c.info")); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	if got := read(t, standIn); got != "\ndo {\n\n// if r0 == 4 goto +1; r0 = 0\n" {
		t.Errorf("the stand-in is %q", got)
	}
}

func TestWhichSourcesAreRead(t *testing.T) {
	for _, test := range []struct {
		named, file, contents string
		isRead                bool
	}{
		{"/build/src/a.c", "src/a.c", "marker\n\tdo {\n\n}\n", true},
		{`C:\build\a.h`, "a.h", "\ufeffmarker\r\ndo {\r\n\r\n}", true},
		{"a.c", "a.c", "marker\nedited {\n\n}\n", false},
		{"a.c", "a.c", "marker\ndo {\n", false},
		{"notes.txt", "notes.txt", "marker\ndo {\n\n}\n", false},
	} {
		dir := t.TempDir()
		path := filepath.Join(dir, test.file)
		check(t, os.MkdirAll(filepath.Dir(path), 0o777))
		check(t, os.WriteFile(path, []byte(test.contents), 0o666))
		page := written(t, loop(t, "f", test.named, "do {"), filepath.Join(dir, "c.html"), dir)
		if strings.Contains(page, "<code>marker</code>") != test.isRead || strings.Contains(page, "was not found") == test.isRead || !strings.Contains(page, "do {") {
			t.Errorf("%+v gives the wrong page", test)
		}
	}
}

func TestTextStaysText(t *testing.T) {
	const markup = `"'></code></title><em class=x>&lt; %s`
	dir := t.TempDir()
	coverage := loop(t, markup+"\nDA:9,9", markup+"\nDA:9,9", markup)
	if lcov := written(t, coverage, filepath.Join(dir, "c.info")); strings.Contains(lcov, "\nDA:9") {
		t.Errorf("a name has become a record:\n%s", lcov)
	}
	page, err := html.Parse(strings.NewReader(written(t, coverage, filepath.Join(dir, "c.html"))))
	check(t, err)
	var headings, lines int
	for node := range page.Descendants() {
		switch isText := node.Type == html.TextNode && strings.HasPrefix(node.Data, markup); {
		case node.Type == html.ElementNode && node.Data == "em":
			t.Error("text has become an element")
		case isText && node.Parent.Data == "h2":
			headings++
		case isText && node.Parent.Data == "code":
			lines++
		}
	}
	if headings != 1 || lines != 1 {
		t.Errorf("the text is in %d headings and %d lines", headings, lines)
	}
}

const collatz = `static int next(int n)
{
	if (n & 1)
		return 3 * n + 1;
	return n >> 1;
}

long run(unsigned char *input)
{
	long steps = 0;
	for (int i = 1; i <= input[0]; i++) {
		int n = i;
		while (n != 1) {
			n = next(n);
			if (n > 1000000)
				return -1;
			steps++;
		}
	}
	return steps;
}
`

func TestLineCountsAsGcov(t *testing.T) {
	clang, gcc, gcov := testenv.Tool(t, "clang-19", "clang"), testenv.Tool(t, "gcc"), testenv.Tool(t, "gcov")
	t.Chdir(t.TempDir())
	check(t, os.WriteFile("a.c", []byte(collatz), 0o666))
	check(t, os.WriteFile("main.c", []byte(`long run(unsigned char *); int main() { return run((unsigned char[]){30}) < 0; }`), 0o666))
	var listing []byte
	for _, command := range [][]string{
		{clang, "-target", "bpfel", "-O0", "-g", "-c", "a.c", "-o", "bpf.o"},
		{gcc, "--coverage", "-c", "a.c"}, {gcc, "--coverage", "a.o", "main.c", "-o", "native"}, {"./native"}, {gcov, "-t", "a.c"},
	} {
		var err error
		if listing, err = exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", command, err, listing)
		}
	}
	spec, err := bpfvm.ReadFile("bpf.o")
	check(t, err)
	lcov := written(t, cover(t, spec, []byte{30}), "c.info")
	counts := regexp.MustCompile(`(?m)^ *(\d+|#####): *(\d+):`).FindAllSubmatch(listing, -1)
	for _, match := range counts {
		if record := fmt.Sprintf("\nDA:%s,%s\n", match[2], strings.Replace(string(match[1]), "#####", "0", 1)); !strings.Contains(lcov, record) {
			t.Errorf("gcov has %q, but we have\n%s", record, lcov)
		}
	}
	if len(counts) < 12 {
		t.Errorf("gcov says\n%s", listing)
	}
}
