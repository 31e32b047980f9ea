package execmem

import "testing"

func TestEntitlements(t *testing.T) {
	const prefix = "\xfa\xde\x71\x71\x00\x00\x01\x00<plist version=\"1.0\"><dict>\n\t<key>com.apple.security.cs."
	for plist, allowed := range map[string]bool{
		prefix + "allow-unsigned-executable-memory</key>\n\t<true/>":                 true,
		prefix + "disable-executable-page-protection</key><true />":                  true,
		prefix + "allow-unsigned-executable-memory</key><false/><key>x</key><true/>": false,
		prefix + "allow-jit</key><true/>":                                            false,
		"\x00\x00\x00\x00\x00\x00\x00\x00":                                           false,
	} {
		if err := checkEntitlements([]byte(plist)); (err == nil) != allowed {
			t.Errorf("%q: got %v", plist, err)
		}
	}
}
