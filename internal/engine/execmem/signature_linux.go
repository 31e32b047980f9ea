package execmem

// checkSignature has nothing to do, because Linux refuses with an error.
func checkSignature() error { return nil }
