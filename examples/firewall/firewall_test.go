package firewall

import (
	"testing"
	"time"

	"github.com/bpfvm/bpfvm/bpftest"
	"github.com/bpfvm/bpfvm/linux"
)

var client = [4]byte{10, 0, 0, 1}

// alert is struct alert.
type alert struct {
	Source  [4]byte
	AfterMs uint32
}

func TestVerdicts(t *testing.T) {
	t.Parallel()
	firewall := bpftest.Load(t, "bpf/firewall.o", nil)
	syn := bpftest.TCP("10.0.0.1:4000", "10.0.0.2:80", nil)
	for _, test := range []struct {
		name    string
		packet  []byte
		verdict string
	}{
		{"another port", syn, "XDP_PASS"},
		{"an open connection", bpftest.TCP("10.0.0.1:4000", "10.0.0.2:22", []byte("hello")), "XDP_PASS"},
		{"UDP", bpftest.UDP("10.0.0.1:4000", "10.0.0.2:22", nil), "XDP_PASS"},
		{"IPv6", bpftest.TCP("[fd00::1]:4000", "[fd00::2]:22", nil), "XDP_PASS"},
		{"no room for IP", syn[:20], "XDP_PASS"},
		{"no room for TCP", syn[:40], "XDP_DROP"},
	} {
		t.Run(test.name, func(t *testing.T) {
			result := firewall.Run(t, "filter", test.packet, nil)
			result.WantVerdict(test.verdict)
			result.WantData(test.packet)
			result.WantEntry("last_seen", client, nil)
		})
	}
}

func TestBlockedSource(t *testing.T) {
	t.Parallel()
	firewall := bpftest.Load(t, "bpf/firewall.o", nil)
	firewall.Put(t, "blocked", client, uint64(0))

	result := firewall.Run(t, "filter", bpftest.UDP("10.0.0.1:4000", "10.0.0.2:53", nil), nil)
	result.WantVerdict("XDP_DROP")
	result.WantEntry("blocked", client, uint64(1))
}

func TestRateLimit(t *testing.T) {
	t.Parallel()
	firewall := bpftest.Load(t, "bpf/firewall.o", &linux.Options{Globals: map[string]any{"guarded_port": uint16(2222)}})
	connectAt := func(now time.Duration) *bpftest.Result {
		firewall.SetClock(now)
		return firewall.Run(t, "filter", bpftest.TCP("10.0.0.1:4000", "10.0.0.2:2222", nil), nil)
	}

	connectAt(time.Minute).WantVerdict("XDP_PASS")

	tooSoon := connectAt(time.Minute + 999*time.Millisecond)
	tooSoon.WantVerdict("XDP_DROP")
	tooSoon.WantEvents("alerts", alert{client, 999})

	inTime := connectAt(time.Minute + time.Second)
	inTime.WantVerdict("XDP_PASS")
	inTime.WantEvents("alerts")
}

// In the kernel it is hard to make an update fail.
func TestNoMemory(t *testing.T) {
	t.Parallel()
	const enomem = 12
	firewall := bpftest.Load(t, "bpf/firewall.o", &linux.Options{
		Helpers: map[string]linux.HelperFunc{"bpf_map_update_elem": bpftest.Return(-enomem)},
	})

	result := firewall.Run(t, "filter", bpftest.TCP("10.0.0.1:4000", "10.0.0.2:22", nil), nil)
	result.WantVerdict("XDP_ABORTED")
	if calls := result.CallsTo("bpf_map_update_elem"); len(calls) != 1 {
		result.Errorf("it tried %d updates, want 1", len(calls))
	}
}

func TestPassesTheVerifier(t *testing.T) {
	t.Parallel()
	bpftest.Load(t, "bpf/firewall.o", &linux.Options{Verify: true})
}
