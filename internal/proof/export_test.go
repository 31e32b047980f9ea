package proof

// Spaced returns o with a fixed number of steps between checkpoints.
func (o Options) Spaced(steps int) Options {
	o.spacing = steps
	return o
}
