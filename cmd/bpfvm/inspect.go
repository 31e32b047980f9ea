package main

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/inspect"
	"github.com/bpfvm/bpfvm/internal/object"
)

func newInspectCommand() *cobra.Command {
	var flags sourceFlags
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "inspect PROGRAM",
		Short: "List an object's programs, maps and globals",
		Long: `List an object's programs, maps and globals, without loading it.

Each program is shown with the functions that it calls: their size, the conformance
groups that they need, and the helpers and maps that they use.`,
		Example: `  bpfvm inspect xdp_fw.o
  bpfvm inspect xdp_fw.o --json`,
		Args: oneArgument("PROGRAM"),
		RunE: func(_ *cobra.Command, args []string) error {
			report, err := describeFile(&flags, args[0])
			switch {
			case err != nil:
				return err
			case asJSON:
				return printJSON(os.Stdout, report)
			}
			var text bytes.Buffer
			printReport(&text, report)
			_, err = fmt.Print(object.PrintableLines(text.String()))
			return err
		},
	}
	flags.register(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	return cmd
}

func describeFile(flags *sourceFlags, path string) (*inspect.Report, error) {
	p, o, err := flags.readObject(path)
	if err != nil {
		return nil, err
	}
	report, err := inspect.Describe(o)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p.Name, err)
	}
	return report, nil
}

func printReport(out io.Writer, r *inspect.Report) {
	facts := []string{r.Endian + "-endian", map[bool]string{false: "no BTF", true: "BTF"}[r.BTF]}
	if r.Relocations > 0 {
		facts = append(facts, plural(r.Relocations, "CO-RE relocation"))
	}
	if r.License != "" {
		facts = append(facts, "license "+r.License)
	}
	fmt.Fprintln(out, strings.Join(facts, ", "))
	for _, p := range r.Programs {
		fmt.Fprintf(out, "\nprogram %s: %s, %s\n", p.Name, p.Type, plural(p.Instructions, "instruction"))
		printList(out, "section", strings.Fields(p.Section))
		printList(out, "groups", p.Groups)
		printList(out, "helpers", slices.DeleteFunc(p.Helpers, func(name string) bool { return slices.Contains(p.Missing, name) }))
		printList(out, "missing", p.Missing)
		printList(out, "maps", p.Maps)
		printList(out, "error", strings.Fields(p.Error))
	}
	printTable(out, "map\ttype\tentries\tkey\tvalue", r.Maps, func(m inspect.Map) string {
		value := sized(m.Value, int(m.ValueSize))
		if m.Inner != nil {
			value = fmt.Sprintf("%s of %s", m.Inner.Type, sized(m.Inner.Value, int(m.Inner.ValueSize)))
		}
		return fmt.Sprintf("%s\t%s\t%d\t%s\t%s", m.Name, m.Type, m.MaxEntries, sized(m.Key, int(m.KeySize)), value)
	})
	printTable(out, "global\tsection\ttype\tvalue", r.Globals, func(g inspect.Global) string {
		const longest = 48
		value := cmp.Or(string(g.Value), "...")
		if len(value) > longest {
			value = value[:longest] + "..."
		}
		return fmt.Sprintf("%s\t%s\t%s\t%s", g.Name, g.Section, sized(g.Type, g.Size), value)
	})
	printTable(out, "extern\tkind", r.Externs, func(e inspect.Extern) string {
		return e.Name + "\t" + map[bool]string{true: "weak "}[e.Weak] + e.Kind
	})
}

// sized returns "__u32 (4 bytes)", or as much of that as there is.
func sized(typeName string, size int) string {
	switch {
	case size == 0:
		return cmp.Or(typeName, "-")
	case typeName == "":
		return plural(size, "byte")
	}
	return fmt.Sprintf("%s (%s)", typeName, plural(size, "byte"))
}

// printList prints a label and some names, folded to fit a terminal.
func printList(out io.Writer, label string, names []string) {
	const width = 100
	line := fmt.Sprintf("  %-8s", label)
	for i, name := range names {
		if i > 0 && len(line)+len(name) >= width {
			fmt.Fprintln(out, line)
			line = fmt.Sprintf("%10s", "")
		}
		line += " " + name
	}
	if len(names) > 0 {
		fmt.Fprintln(out, line)
	}
}

func printTable[T any](out io.Writer, heading string, rows []T, format func(T) string) {
	if len(rows) == 0 {
		return
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\n%s\n", strings.ToUpper(heading))
	for _, row := range rows {
		fmt.Fprintln(table, format(row))
	}
	_ = table.Flush() // It writes to memory.
}
