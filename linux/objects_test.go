package linux_test

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

// The programs here misuse allocated objects, or come with odd BTF.

// assembleTyped is assemble for code with BTF, whose types are numbered from 1, and with a map m0 whose value has a type.
func assembleTyped(t *testing.T, options linux.Options, code string, m0 ebpf.MapSpec, types ...btf.Type) (*linux.Collection, *linux.Program) {
	t.Helper()
	var text strings.Builder
	fmt.Fprintf(&text, ".globl main\nmain:\n%s\n.section maps,\"aw\"\n.globl m0\nm0: .long %d, %d, %d, 1, 0\n.section .BTF\n", code, uint32(m0.Type), m0.KeySize, m0.ValueSize)
	for _, b := range must(must(btf.NewBuilder(types, nil))(t).Marshal(nil, &btf.MarshalOptions{Order: le}))(t) {
		fmt.Fprintf(&text, ".byte %d\n", b)
	}
	options.MapReplacements = map[string]*linux.Map{"m0": must(linux.NewMap(&m0, &options))(t)}
	c := must(linux.Load(must(bpfvm.Parse(must(assembler.Assemble(text.String()))(t).ELF()))(t), &options))(t)
	t.Cleanup(func() { check(t, c.Close()) })
	return c, c.Programs["main"]
}

const objectMemory = 1 << 20

// withObjects loads code in which r9 points to a kptr, and r8 to the head of a list.
func withObjects(t *testing.T, options linux.Options, code string) (*linux.Collection, *linux.Program) {
	t.Helper()
	page, holder := &btf.Struct{Name: "page", Size: 4096}, definition(ebpf.Array, 4, 24, 1, 0)
	holder.Value = &btf.Struct{Size: 24, Members: []btf.Member{
		{Name: "pointer", Type: &btf.Pointer{Target: &btf.TypeTag{Value: "kptr", Type: page}}},
		{Name: "list", Type: &btf.Struct{Name: "bpf_list_head", Size: 16}, Offset: 64},
	}}
	options.MaxMemory = objectMemory
	return assembleTyped(t, options, lookUp+"r9 = r0; r8 = r0; r8 += 8\n"+code, holder, page)
}

// These allocate a page in r6, and give it away.
const (
	newPage   = "r1 = 1; call bpf_obj_new_impl; r6 = r0\n"
	dropPage  = "r1 = r6; call bpf_obj_drop_impl\n"
	pushPage  = "r1 = r8; r2 = r6; call bpf_list_push_back_impl\n"
	storePage = "r1 = r9; r2 = r6; call bpf_kptr_xchg\n"
	takePage  = "r1 = r9; r2 = 0; call bpf_kptr_xchg; r6 = r0\n"
)

func TestACopiedKptrIsNoReference(t *testing.T) {
	const copied = newPage + storePage + "r7 = *(u64 *)(r9 + 0)\n" + takePage + pushPage + "*(u64 *)(r9 + 0) = r7\n"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		_, p := withObjects(t, linux.Options{Engine: engine}, copied+takePage+dropPage+"exit")
		wantFault(t, p, bpfvm.HelperFailed, "not an object that the program owns")

		// Emptying the field must not free what the list holds.
		_, p = withObjects(t, linux.Options{Engine: engine}, copied+`*(u64 *)(r10 - 24) = 0; r1 = m0 ll; r2 = r10; r2 += -4; r3 = r10; r3 += -24; r4 = 0
			r7 = *(u64 *)(r8 + 0); *(u64 *)(r8 + 0) = 0; call bpf_map_update_elem; *(u64 *)(r8 + 0) = r7
			r1 = r6; call bpf_refcount_acquire_impl; r0 -= r6; exit`)
		equal(t, "the object, less what it was", must(p.Run(nil, nil))(t).Value, 0)
	})
}

func TestObjectsStayWithinTheLimit(t *testing.T) {
	for name, code := range map[string]string{
		"dropped, but still lent": "again: " + newPage + dropPage + "goto again",
		"a node at every byte": "again: " + newPage + `r7 = 0
			next: r1 = r6; call bpf_refcount_acquire_impl; r1 = r8; r2 = r6; r2 += r7; call bpf_list_push_back_impl
			r7 += 1; if r7 < 4096 goto next; goto again`,
	} {
		t.Run(name, func(t *testing.T) {
			enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
				c, p := withObjects(t, linux.Options{Engine: engine, Budget: 1e8}, code)
				before := heapSize()
				wantFault(t, p, bpfvm.HelperFailed, "memory is used up")
				if grown := heapSize() - before; grown > 2*objectMemory {
					t.Errorf("they take %d bytes", grown)
				}
				runtime.KeepAlive(c)
			})
		})
	}
}

func TestAFaultLosesNoObject(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, test := range []struct {
			code string
			kind bpfvm.FaultKind
		}{
			{newPage + "r9 += 4\n" + storePage + "exit", bpfvm.HelperFailed},
			{newPage + dropPage + "exit", bpfvm.OutOfBudget},
			{newPage + pushPage + "exit", bpfvm.OutOfBudget},
			{newPage + storePage + "exit", bpfvm.OutOfBudget},
		} {
			options := linux.Options{Engine: engine}
			if test.kind == bpfvm.OutOfBudget {
				options.Budget = 4096 + 400 // enough to allocate, and no more
			}
			_, p := withObjects(t, options, test.code)
			for range 2 * objectMemory / 4096 {
				if _, err := p.Run(nil, nil); err == nil || strings.Contains(err.Error(), "used up") || test.kind == bpfvm.OutOfBudget && !errors.Is(err, test.kind) {
					t.Fatalf("%s: got %v", test.code, err)
				}
			}
		}
	})
}

// The list has no lock, so runs may fault. The host's own structures must stay whole.
func TestObjectsFromManyGoroutines(t *testing.T) {
	const code = newPage + storePage + "r6 = r0; if r0 == 0 goto pop\n" + pushPage +
		"pop: r1 = r8; call bpf_list_front; r1 = r0; call bpf_refcount_acquire_impl; r1 = r8; call bpf_list_pop_front; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		c, p := withObjects(t, linux.Options{Engine: engine}, code)
		var group sync.WaitGroup
		for range 4 {
			group.Go(func() {
				for range 2000 {
					if _, err := p.Run(nil, nil); err != nil && !strings.Contains(err.Error(), "hold its lock") {
						t.Error(err)
						return
					}
				}
			})
		}
		group.Wait()
		check(t, c.Maps["m0"].Put(uint32(0), [24]byte{}))
	})
}

// holding returns a struct whose first bytes are each of some fields. A field of type nil is the struct itself.
func holding(name string, size uint32, typ btf.Type, fields ...string) *btf.Struct {
	s := &btf.Struct{Name: name, Size: size}
	if typ == nil {
		typ = s
	}
	for _, field := range fields {
		s.Members = append(s.Members, btf.Member{Name: field, Type: typ})
	}
	return s
}

func TestTheKernelsObjectsWithOddTypes(t *testing.T) {
	const task = "call bpf_get_current_task_btf; r0 = *(u64 *)(r0 + 0); r0 = 1; exit"
	const mapping = "r1 = 1; r2 = 0; r3 = visit ll; r5 = 0; call bpf_find_vma; r0 = 1; exit\nvisit: r0 = *(u64 *)(r2 + 0); exit"
	char := &btf.Int{Name: "char", Size: 1}
	path, far := holding("path", 16, char, "dentry"), holding("mount", 32<<20, char, "mnt")
	far.Members[0].Offset = 8 << 20
	vast := &btf.Array{Index: char, Nelems: 1 << 30, Type: &btf.Array{Index: char, Nelems: 1 << 31, Type: char}}
	for name, test := range map[string]struct {
		code  string
		types []btf.Type
	}{
		"a file in itself":      {task, []btf.Type{holding("task_struct", 16, holding("file", 16, nil, "f_path"), "comm")}},
		"a dentry in itself":    {task, []btf.Type{holding("task_struct", 16, holding("dentry", 16, nil, "d_name", "d_iname"), "comm")}},
		"a mount with no room":  {mapping, []btf.Type{holding("vm_area_struct", 16, path, "vm_file"), far}},
		"elements of 2^64 bits": {mapping, []btf.Type{holding("vm_area_struct", 16, &btf.Array{Index: char, Type: vast}, "vm_file")}},
	} {
		t.Run(name, func(t *testing.T) {
			enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
				_, p := assembleTyped(t, linux.Options{Engine: engine, Type: ebpf.Kprobe}, test.code, anyMap(ebpf.Array), test.types...)
				options := &linux.RunOptions{Task: linux.Task{Comm: "task"}, Mappings: []linux.Mapping{{End: 1, Path: "/bin/sh"}}}
				equal(t, "r0", must(p.Run(nil, options))(t).Value, 1)
			})
		})
	}
}

func timerMap(keySize uint32) ebpf.MapSpec {
	d := definition(ebpf.Hash, keySize, 16, 1, 0)
	d.Value = holding("value", 16, &btf.Struct{Name: "bpf_timer", Size: 16}, "timer")
	return d
}

// startsTimer is followed by the rest of the timer's function, which has started it again.
const startsTimer = lookUp + `r9 = r0; r1 = r9; r2 = m0 ll; r3 = 0; call bpf_timer_init; r1 = r9; r2 = fire ll; call bpf_timer_set_callback
	r1 = r9; r2 = 0; r3 = 0; call bpf_timer_start; exit
	fire: r1 = r3; r2 = 1; r3 = 0; call bpf_timer_start
`

func TestTimersAreBounded(t *testing.T) {
	c, p := assembleTyped(t, linux.Options{}, "r2 = r1; r1 = m0 ll; call bpf_map_lookup_elem; r1 = r0; r2 = m0 ll; r3 = 0; call bpf_timer_init; exit", timerMap(1024), &btf.Int{Size: 4})
	check(t, c.Maps["m0"].Put([1024]byte{}, [16]byte{}))
	_, err := p.Run(make([]byte, 1024), nil)
	wantError(t, err, "keys of up to 512 bytes")

	now := time.Duration(0)
	c, p = assembleTyped(t, linux.Options{Type: ebpf.Syscall, Clock: func() time.Duration { return now }},
		startsTimer+"again: r1 = 9; call bpf_send_signal; r6 += 1; if r6 < 50000 goto again; r0 = 0; exit", timerMap(4), &btf.Int{Size: 4})
	check(t, c.Maps["m0"].Put(0, [16]byte{}))
	must(p.Run(nil, nil))(t)
	now = 15
	_, err = c.RunTimers(t.Context(), nil)
	wantError(t, err, "over 16 MiB of effects")
}

func TestATimerFiresOnTheCPUThatStartedIt(t *testing.T) {
	c, p := assembleTyped(t, linux.Options{Type: ebpf.Syscall, CPUs: 3, Clock: func() time.Duration { return 0 }},
		startsTimer+"call bpf_get_smp_processor_id; exit", timerMap(4), &btf.Int{Size: 4})
	check(t, c.Maps["m0"].Put(0, [16]byte{}))
	must(p.Run(nil, &linux.RunOptions{CPU: 2}))(t)
	equal(t, "the CPU", must(c.RunTimers(t.Context(), nil))(t)[0].Value, 2)
}
