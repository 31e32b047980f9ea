package passes

import "testing"

func TestProveFollowsACursor(t *testing.T) {
	walk := func(step string) string {
		return `r2 += r1; r0 = 0; r3 = r1; r3 += 2; if r3 > r2 goto out
			next: r0 = *(u8 *)(r1 + 1); r1 ` + step + ` r0; r3 = r1; r3 += 2; if r3 <= r2 goto next; out: exit`
	}
	testPass(t, "prove", []example{
		{"that moves forwards", walk("+="), counts{`read8 .* proved`: 1}, false},
		{"that moves back", walk("-="), counts{`read8 .* proved`: 0}, true},
	})
}
