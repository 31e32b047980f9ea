// Package coverage turns the counts of instructions into those of source lines and
// branches, and writes them as LCOV or as a page.
package coverage

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/base/safefile"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/observe/counters"
	"github.com/bpfvm/bpfvm/isa"
)

// A Report is the coverage of some objects, by source file.
type Report struct {
	files    map[string]*file
	listings int
}

// A file is a source file, or the listing of code that has none.
type file struct {
	name      string
	isListing bool
	lines     map[int]*line
	functions map[string]*function

	path string   // where it was found, if it was
	text []string // all its lines, if they are known
}

type function struct {
	name  string
	line  int
	calls uint64
}

type line struct {
	// count is that of its busiest instruction in each function, added up.
	count        uint64
	quote        string // as the object gives it
	instructions map[place]*instruction
}

// A place identifies an instruction even across loads that have patched its object differently.
type place struct {
	function string
	offset   int
}

type instruction struct {
	index      int
	text       string
	isBranch   bool
	ran, taken uint64
}

// New gathers the counts of each object under the files that they came from.
func New(objects []counters.Counts) *Report {
	r := &Report{files: map[string]*file{}}
	for _, counts := range objects {
		var listing *file
		for _, f := range counts.Functions {
			if !slices.Contains(counts.Loaded[f.Start:f.End], true) {
				continue
			}
			if first := firstLine(counts.Object, f); first != nil {
				r.addSource(counts, f, first)
				continue
			}
			if listing == nil {
				listing = r.newListing()
			}
			listing.addListing(counts, f)
		}
	}
	return r
}

func firstLine(o *object.Object, f object.Function) *object.Line {
	for index := f.Start; index < f.End; index++ {
		if source := o.LineAt(index); source != nil {
			return source
		}
	}
	return nil
}

func (r *Report) file(name string) *file {
	if r.files[name] == nil {
		r.files[name] = &file{name: object.Printable(name), lines: map[int]*line{}, functions: map[string]*function{}}
	}
	return r.files[name]
}

func (r *Report) newListing() *file {
	name := "listing.s"
	for r.listings++; r.files[name] != nil; r.listings++ {
		name = fmt.Sprintf("listing-%d.s", r.listings)
	}
	f := r.file(name)
	f.isListing = true
	return f
}

func (r *Report) addSource(counts counters.Counts, f object.Function, source *object.Line) {
	r.file(source.File).addFunction(counts, f, source.Line)
	busiest := map[*line]uint64{}
	isTarget, joined := counts.Targets(f.Start, f.End), -1
	for index := f.Start; index < f.End; index++ {
		own := counts.LineAt(index)
		source = cmp.Or(own, source)
		// Clang writes no record for code that it has made up or merged. Where other paths
		// join, such code would lend its count to whichever line happens to lie before it.
		if isTarget[index] {
			joined = index
		}
		if own != nil && own.Index < joined {
			own = nil
		}
		// Of code that belongs to no line, only the branches are shown, on the line before.
		if !counts.Loaded[index] || own == nil && !isBranch(counts.Object, index) {
			continue
		}
		l := r.file(source.File).addInstruction(counts, f, index, source.Line)
		if l.quote = cmp.Or(l.quote, source.Text); own != nil {
			busiest[l] = max(busiest[l], counts.Ran[index])
		}
	}
	for l, count := range busiest {
		l.count += count
	}
}

func (f *file) addListing(counts counters.Counts, from object.Function) {
	f.text = append(f.text, object.Printable(from.Name)+":")
	f.addFunction(counts, from, len(f.text)+1)
	for index := from.Start; index < from.End; index++ {
		if counts.Code[index].Form() == nil {
			continue // the second half of a wide instruction
		}
		f.text = append(f.text, fmt.Sprintf("%6d:  %s", index, isa.Format(counts.Code, index)))
		if counts.Loaded[index] {
			f.addInstruction(counts, from, index, len(f.text)).count = counts.Ran[index]
		}
	}
}

func (f *file) addFunction(counts counters.Counts, from object.Function, number int) {
	if f.functions[from.Name] == nil {
		f.functions[from.Name] = &function{name: object.Printable(from.Name), line: number}
	}
	// A function may start with a loop, whose iterations are not calls.
	calls := counts.Ran[from.Start]
	for index := from.Start; index < from.End; index++ {
		if target, _ := counts.Code[index].Target(index); target == from.Start {
			calls -= min(calls, counts.Taken[index])
		}
	}
	f.functions[from.Name].calls += max(calls, min(counts.Ran[from.Start], 1))
}

func (f *file) addInstruction(counts counters.Counts, from object.Function, index, number int) *line {
	if f.lines[number] == nil {
		f.lines[number] = &line{instructions: map[place]*instruction{}}
	}
	l, at := f.lines[number], place{from.Name, index - from.Start}
	if l.instructions[at] == nil {
		l.instructions[at] = &instruction{index: index, text: isa.Format(counts.Code, index), isBranch: isBranch(counts.Object, index)}
	}
	l.instructions[at].ran += counts.Ran[index]
	l.instructions[at].taken += counts.Taken[index]
	return l
}

// isBranch reports whether an instruction chooses between two others.
func isBranch(o *object.Object, index int) bool {
	target, _ := o.Code[index].Target(index)
	form := o.Code[index].Form()
	return form != nil && (form.Op.IsCondition() || form.Op == isa.MayGoto) && target != index+1
}

func (r *Report) sortedFiles() []*file {
	return slices.SortedFunc(maps.Values(r.files), func(a, b *file) int { return cmp.Compare(a.name, b.name) })
}

func (f *file) numbers() []int { return slices.Sorted(maps.Keys(f.lines)) }

func (f *file) sortedFunctions() []*function {
	return slices.SortedFunc(maps.Values(f.functions), func(a, b *function) int {
		return cmp.Or(cmp.Compare(a.line, b.line), cmp.Compare(a.name, b.name))
	})
}

func (l *line) sortedInstructions() (sorted []*instruction) {
	for _, at := range slices.SortedFunc(maps.Keys(l.instructions), func(a, b place) int {
		return cmp.Or(cmp.Compare(a.function, b.function), cmp.Compare(a.offset, b.offset))
	}) {
		sorted = append(sorted, l.instructions[at])
	}
	return sorted
}

// outcomes returns how often a branch jumped, and how often it fell through.
func (ins *instruction) outcomes() [2]uint64 { return [2]uint64{ins.taken, ins.ran - ins.taken} }

// A Ratio is how many of some things were reached.
type Ratio struct{ Hit, All int }

func (r *Ratio) add(count uint64) {
	r.All++
	r.Hit += int(min(count, 1))
}

// percent rounds down, so that 100% means all.
func (r Ratio) percent() float64 { return float64(1000*int64(r.Hit)/int64(max(r.All, 1))) / 10 }

// Totals sum up coverage. Each branch instruction counts as two branches, one for each way.
type Totals struct {
	Lines, Branches, Functions Ratio
	hasSource                  bool
}

// Totals returns those of all files.
func (r *Report) Totals() Totals { return totals(r.sortedFiles()...) }

func totals(files ...*file) (t Totals) {
	for _, f := range files {
		t.hasSource = t.hasSource || !f.isListing
		for _, function := range f.functions {
			t.Functions.add(function.calls)
		}
		for _, l := range f.lines {
			t.Lines.add(l.count)
			l.addBranches(&t.Branches)
		}
	}
	return t
}

func (l *line) addBranches(branches *Ratio) {
	for _, ins := range l.instructions {
		if outcomes := ins.outcomes(); ins.isBranch {
			branches.add(outcomes[0])
			branches.add(outcomes[1])
		}
	}
}

func (t Totals) unit() string {
	if t.hasSource {
		return "lines"
	}
	return "instructions"
}

func (t Totals) String() string {
	summary := fmt.Sprintf("%d of %d %s (%.1f%%)", t.Lines.Hit, t.Lines.All, t.unit(), t.Lines.percent())
	if t.Branches.All > 0 {
		summary += fmt.Sprintf(", %d of %d branches (%.1f%%)", t.Branches.Hit, t.Branches.All, t.Branches.percent())
	}
	return summary
}

// Missing returns the names of the sources that WriteFile did not find.
func (r *Report) Missing() (names []string) {
	for _, f := range r.sortedFiles() {
		if f.text == nil {
			names = append(names, f.name)
		}
	}
	return names
}

// WriteFile is the root package's Coverage.WriteFile.
func (r *Report) WriteFile(path string, sourceDirs []string) error {
	for _, f := range r.files {
		f.find(sourceDirs)
	}
	if extension := strings.ToLower(filepath.Ext(path)); extension == ".html" || extension == ".htm" {
		return safefile.Write(path, r.page())
	}
	if err := r.writeStandIns(path); err != nil {
		return err
	}
	return safefile.Write(path, r.lcov())
}
