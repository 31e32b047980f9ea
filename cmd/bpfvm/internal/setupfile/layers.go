package setupfile

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
)

// This file puts several setups together, and gives each run of a sequence the settings of the whole.

type settings = map[string]any

// Layers is any number of setups, each over the one before. The zero value is an empty setup.
type Layers struct{ merged settings }

// Add reads a setup, in any encoding that package usertext knows.
func (l *Layers) Add(data []byte) error {
	source := usertext.Decode(data)
	var layer settings
	if err := decode(source, new(File)); err != nil {
		return explain(source, err)
	}
	_ = decode(source, &layer) // It has just been read.
	l.merged = overlay(l.merged, layer)
	return nil
}

// accumulated are the lists that a later file adds to. It replaces any other.
var accumulated = []string{"routes", "sockets", "runs"}

// overlay returns base with each of some settings put over it. An object gets new members and keeps the others.
func overlay(base, over settings) settings {
	all := settings{}
	maps.Copy(all, base)
	for name, value := range over {
		old, wasObject := all[name].(settings)
		members, isObject := value.(settings)
		earlier, _ := all[name].([]any)
		later, isList := value.([]any)
		switch {
		case isList && earlier != nil && slices.Contains(accumulated, name):
			value = slices.Concat(earlier, later)
		case wasObject && isObject && !isWhole(old) && !isWhole(members):
			value = join(old, members, name == "maps")
		}
		all[name] = value
	}
	return all
}

// isWhole reports whether an object is one value, written as bytes or with its type.
func isWhole(object settings) bool {
	return object["hex"] != nil || object["type"] != nil && object["value"] != nil
}

func join(old, members settings, addsLists bool) settings {
	joined := maps.Clone(old)
	for name, value := range members {
		earlier, _ := old[name].([]any)
		if later, ok := value.([]any); ok && addsLists {
			value = slices.Concat(earlier, later)
		}
		joined[name] = value
	}
	return joined
}

// File returns what the setups say together.
func (l *Layers) File() (*File, error) {
	f := new(File)
	if err := convert(l.merged, f); err != nil {
		return nil, err
	}
	shared := settings{}
	for _, name := range keysOf(Circumstances{}) {
		// A run that names no time goes on from the one before.
		if value, ok := l.merged[name]; ok && name != "time" {
			shared[name] = value
		}
	}
	for i := range f.Runs {
		own, _ := l.merged["runs"].([]any)[i].(settings)
		f.Runs[i] = Run{OnlyWaits: len(own) == 1 && own["time"] != nil}
		if err := convert(overlay(shared, own), &f.Runs[i]); err != nil {
			return nil, err
		}
	}
	return f, nil
}

func convert(from settings, into any) error {
	source, err := json.Marshal(from)
	if err != nil {
		return err
	}
	return decode(string(source), into)
}
