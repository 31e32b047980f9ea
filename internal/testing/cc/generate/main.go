// Generate rebuilds the objects and results of the folder of C programs in
// which it runs. Each argument is SUFFIX=COMMAND, and makes objects/NAME+SUFFIX+.o
// from every src/NAME.c.
package main

import (
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/bpfvm/bpfvm/internal/testing/cc"
)

func main() {
	log.SetFlags(0)
	if err := generate(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func generate(variants []string) error {
	programs := cc.Programs(os.DirFS("."))
	if len(programs) == 0 {
		return errors.New("there is no src/*.c here: run go generate ./... in the repository")
	}
	// Everything is built before anything is replaced.
	files := map[string][]byte{}
	results := []byte("name\tlittle-endian\tbig-endian\n")
	for _, p := range programs {
		for _, variant := range variants {
			suffix, command, _ := strings.Cut(variant, "=")
			object, err := p.Object(command)
			if err != nil {
				return err
			}
			files[filepath.Join("objects", p.Name+suffix+".o")] = object
		}
		little, err := p.RunNative()
		if err != nil {
			return err
		}
		big, err := p.RunBigEndian()
		if err != nil {
			return err
		}
		results = fmt.Appendf(results, "%s\t%#x\t%#x\n", p.Name, little, big)
	}
	files["results.tsv"] = results
	if err := errors.Join(os.RemoveAll("objects"), os.Mkdir("objects", 0o777)); err != nil {
		return err
	}
	for name, contents := range files {
		if err := os.WriteFile(name, contents, 0o666); err != nil {
			return err
		}
	}
	return nil
}
