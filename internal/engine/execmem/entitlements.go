package execmem

import (
	"errors"
	"regexp"
)

// checkEntitlements fails unless a property list lets a process under macOS's hardened
// runtime run generated code. allow-jit does not: it covers only memory that is
// mapped writable and executable at once.
func checkEntitlements(plist []byte) error {
	const granted = `<key>com\.apple\.security\.cs\.(allow-unsigned-executable-memory|disable-executable-page-protection)</key>\s*<true\s*/>`
	if regexp.MustCompile(granted).Match(plist) {
		return nil
	}
	return errors.New("the executable has the hardened runtime, but lacks the entitlement com.apple.security.cs.allow-unsigned-executable-memory")
}
