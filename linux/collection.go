package linux

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A Collection is a loaded object: its programs, maps and globals. It is safe for concurrent use.
type Collection struct {
	// Programs and Maps hold each by name. Changing them has no effect on programs.
	Programs map[string]*Program
	Maps     map[string]*Map

	module   *bpfvm.Module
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
	system, err := options.system(m.Object.ByteOrder)
	if err != nil {
		return nil, err
	}
	c := &Collection{Programs: map[string]*Program{}, Maps: map[string]*Map{}, declared: m.Programs}
	host := &bpfvm.Options{
		Engine: options.Engine, Budget: options.Budget, Groups: options.Groups,
		Hardened: options.Hardened, Coverage: options.Coverage, PerfMap: options.PerfMap,
	}
	if host.Maps, err = c.createMaps(m, system, options); err != nil {
		return nil, err
	}
	if err := bindHelpers(host, m, options); err != nil {
		return nil, err
	}
	for _, p := range m.Programs {
		host.Programs = append(host.Programs, p.Name)
		host.ContextInR1 = host.ContextInR1 || p.Type != ebpf.UnspecifiedProgram
	}
	platform := kernel.NewPlatform(m, system, func(helper string) bool { return options.Helpers[helper] != nil })
	for _, declared := range m.Programs {
		p := &Program{loaded: kernel.Program{Type: declared.Type, Family: abi.Program(declared.Type).Family}}
		if p.loaded.Family == abi.Plain && host.ContextInR1 {
			p.loaded.Family = abi.ContextOnly
		}
		p.loaded.Host, c.Programs[declared.Name] = p, p
		platform.Add(declared.Start, &p.loaded)
	}
	if c.module, err = bpfvm.Load((*bpfvm.Spec)(object.HideFor(m.Object, platform)), host); err != nil {
		return nil, err
	}
	for name, p := range c.Programs {
		if p.loaded.Program, err = c.module.Program(name); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	if err := c.fillMaps(m, options); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// boot is a day before the process started, so that the time 0 is long past, as it is in Linux.
var boot = time.Now().Add(-24 * time.Hour)

func (o *Options) system(order isa.ByteOrder) (*kernel.System, error) {
	s := &kernel.System{Order: order, CPUs: cmp.Or(o.CPUs, 1), Clock: o.Clock, Random: o.Random, Printk: o.Printk}
	if s.CPUs < 1 || s.CPUs > abi.MaxCPUs {
		return nil, fmt.Errorf("there can be 1 to %d CPUs, not %d", abi.MaxCPUs, s.CPUs)
	}
	if s.Clock == nil {
		s.Clock = func() time.Duration { return time.Since(boot) }
	}
	if o.Routes != nil {
		s.Routes = make([]kernel.Route, len(o.Routes))
		for i, route := range o.Routes {
			s.Routes[i] = kernel.Route(route)
		}
	}
	return s, nil
}

func (o *Options) limit() *mapstore.Limit {
	return mapstore.NewLimit(cmp.Or(o.MaxMemory, DefaultMaxMemory))
}

func (c *Collection) createMaps(m *loader.Manifest, system *kernel.System, options *Options) (bound []*bpfvm.Map, err error) {
	limit := options.limit()
	for _, spec := range m.Maps {
		if spec == nil {
			continue
		}
		created := options.MapReplacements[spec.Name]
		if created != nil {
			err = created.standsFor(spec, system.Order)
		} else {
			created, err = publicMap(kernel.NewMap(spec, system, limit))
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
