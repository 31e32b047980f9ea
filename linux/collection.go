package linux

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/object"
)

// A Collection is a loaded object: its programs, maps and globals. It is safe for concurrent use.
type Collection struct {
	// Programs and Maps hold each by name. Changing them has no effect on programs.
	Programs map[string]*Program
	Maps     map[string]*Map

	module   *bpfvm.Module
	system   *kernel.System
	declared []loader.Program
}

// Load creates the maps of spec and compiles its programs. options may be nil.
func Load(spec *bpfvm.Spec, options *Options) (*Collection, error) {
	options = cmp.Or(options, &Options{})
	m, err := prepare(spec, options)
	if err != nil {
		return nil, err
	}
	return load(m, options)
}

// LoadCollectionSpec is [Load] for an object that cilium/ebpf has read, with any
// changes that have been made to its maps, variables and programs.
func LoadCollectionSpec(spec *ebpf.CollectionSpec, options *Options) (*Collection, error) {
	options = cmp.Or(options, &Options{})
	m, err := loader.FromCollectionSpec(spec)
	if err != nil {
		return nil, err
	}
	if err := options.apply(m); err != nil {
		return nil, err
	}
	return load(m, options)
}

func load(m *loader.Manifest, options *Options) (*Collection, error) {
	if options.Verify {
		if err := verify(m, options); err != nil {
			return nil, err
		}
	}
	system, limit, err := options.system(m.Object.ByteOrder)
	if err == nil {
		err = system.Serve(m, options.Symbols)
	}
	if err != nil {
		return nil, err
	}
	c := &Collection{Programs: map[string]*Program{}, Maps: map[string]*Map{}, system: system, declared: m.Programs}
	host := &bpfvm.Options{
		Engine: options.Engine, Budget: options.Budget, Groups: options.Groups,
		Hardened: options.Hardened, Coverage: options.Coverage, PerfMap: options.PerfMap,
	}
	if host.Maps, err = c.createMaps(m, limit, options); err != nil {
		return nil, err
	}
	if err := bindHelpers(host, m, options); err != nil {
		return nil, err
	}
	for _, p := range m.Programs {
		host.ContextInR1 = host.ContextInR1 || p.Type != ebpf.UnspecifiedProgram
	}
	if err := c.compile(m, host, options); err != nil {
		return nil, err
	}
	if err := c.fillMaps(m, options); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// compile loads the programs, with any that the system adds, as a module of the root package's.
func (c *Collection) compile(m *loader.Manifest, host *bpfvm.Options, options *Options) (err error) {
	var all []*kernel.Program
	for _, declared := range m.Programs {
		p := new(Program)
		if p.loaded.Declare(declared); p.loaded.Family == abi.Plain && host.ContextInR1 {
			p.loaded.Family = abi.ContextOnly
		}
		p.loaded.Host, c.Programs[declared.Name], all = p, p, append(all, &p.loaded)
	}
	if dispatcher := c.system.AddDispatcher(host); dispatcher != nil {
		all = append(all, dispatcher)
	}
	platform := kernel.NewPlatform(m, c.system, func(helper string) bool { return options.Helpers[helper] != nil || helper == kernel.Dispatcher })
	for _, p := range all {
		platform.Add(p.Function.Start, p)
		host.Programs = append(host.Programs, p.Function.Name)
	}
	if c.module, err = bpfvm.Load((*bpfvm.Spec)(object.HideFor(m.Object, platform)), host); err != nil {
		return err
	}
	for _, p := range all {
		if p.Program, err = c.module.Program(p.Function.Name); err != nil {
			return errors.Join(err, c.Close())
		}
	}
	return nil
}

func (c *Collection) createMaps(m *loader.Manifest, limit *mapstore.Limit, options *Options) (bound []*bpfvm.Map, err error) {
	for _, spec := range m.Maps {
		if spec == nil {
			continue
		}
		created := options.MapReplacements[spec.Name]
		if created != nil {
			err = created.standsFor(spec, c.system.Order)
		} else {
			created, err = publicMap(kernel.NewMap(spec, c.system, limit))
		}
		if err != nil {
			return nil, fmt.Errorf("map %s: %w", spec.Name, err)
		}
		c.Maps[spec.Name], bound = created, append(bound, created.loaded().Bind(spec.Name))
	}
	for name := range options.MapReplacements {
		if _, err := c.Map(name); err != nil {
			return nil, err
		}
	}
	return bound, nil
}

// fillMaps gives maps their initial values, where a name stands for a program or a map.
func (c *Collection) fillMaps(m *loader.Manifest, options *Options) error {
	for _, spec := range m.Maps {
		if spec == nil || options.MapReplacements[spec.Name] != nil && spec.Type != ebpf.ProgramArray {
			continue
		}
		for _, entry := range spec.Contents {
			value, err := entry.Value, error(nil)
			if name, ok := value.(string); ok && spec.Type == ebpf.ProgramArray {
				value, err = c.Program(name)
			} else if ok && holdsMaps(spec.Type) {
				value, err = c.Map(name)
			}
			if err == nil {
				err = c.Maps[spec.Name].Put(entry.Key, value)
			}
			if err != nil {
				return fmt.Errorf("the initial value of %s[%v]: %w", spec.Name, entry.Key, err)
			}
		}
	}
	return nil
}

// Program returns the program with a name, or the only one in a section of that
// name. The empty name picks the only program.
func (c *Collection) Program(name string) (*Program, error) {
	if p := c.Programs[name]; p != nil && name != "" {
		return p, nil
	}
	declared, err := loader.Find(c.declared, name)
	if err != nil {
		return nil, err
	}
	return c.Programs[declared.Name], nil
}

// Map returns the map with a name, or an error that suggests one.
func (c *Collection) Map(name string) (*Map, error) {
	if m := c.Maps[name]; m != nil {
		return m, nil
	}
	return nil, noSuchMap(name, slices.Collect(maps.Keys(c.Maps)))
}

func noSuchMap(name string, names []string) error {
	return fmt.Errorf("there is no map named %q%s", name, usertext.Suggest(name, slices.Values(names)))
}

// Global returns the global with a name, or a whole data section such as ".bss".
func (c *Collection) Global(name string) (*bpfvm.Global, error) { return c.module.Global(name) }

// Engine returns the engine that runs the programs.
func (c *Collection) Engine() bpfvm.Engine { return c.module.Engine() }

// Close gives up the programs, as [bpfvm.Module.Close] does. The maps can still be used.
func (c *Collection) Close() error { return c.module.Close() }
