package enginetest

import "slices"

// configurations returns every way to load a program that this platform has.
func configurations() []Configuration {
	all := Engines()
	return slices.DeleteFunc(all, func(c Configuration) bool { return !c.Supported() })
}
