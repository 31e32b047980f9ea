// Package mutate makes the small changes with which tests probe the verifier's soundness and the loader's care.
package mutate

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm/isa"
)

// Instruction changes one operand of ins a little, or one bit of its opcode.
func Instruction(random *rand.Rand, ins *isa.Instruction) {
	for original := *ins; *ins == original; {
		switch change := random.IntN(5) - 2; random.IntN(5) {
		case 0:
			ins.Imm += int32(change)
		case 1:
			ins.Offset += int16(change)
		case 2:
			ins.Dst = isa.Register(random.IntN(10))
		case 3:
			ins.Src = isa.Register(random.IntN(11))
		case 4:
			ins.Opcode ^= 1 << random.IntN(8)
		}
	}
}

// Declarations returns a little-endian ELF file with a few words changed in the
// sections that declare its types and maps, which a fuzzer seldom hits.
func Declarations(t testing.TB, random *rand.Rand, original []byte) []byte {
	t.Helper()
	file, err := elf.NewFile(bytes.NewReader(original))
	if err != nil {
		t.Fatal(err)
	}
	sections := slices.DeleteFunc(file.Sections, func(s *elf.Section) bool {
		return !slices.Contains([]string{".BTF", ".BTF.ext", "maps", ".rel.maps"}, s.Name)
	})
	data, le := slices.Clone(original), binary.LittleEndian
	for range 1 + random.IntN(3) {
		s := sections[random.IntN(len(sections))]
		word := data[s.Offset+random.Uint64N(s.Size/4)*4:]
		le.PutUint32(word, []uint32{0, random.Uint32N(64), 1<<32 - 1, le.Uint32(word) ^ 1<<random.IntN(32)}[random.IntN(4)])
	}
	return data
}
