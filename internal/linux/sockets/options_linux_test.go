package sockets

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// A program's options go through the same code as a process's, so the running Linux can be asked about them.
func TestOptionsAgreeWithLinux(t *testing.T) {
	// These need privileges or a recent Linux, or are only for programs.
	skipped := map[option]bool{priority: true, mark: true, boundIndex: true, {levelSocket, 74}: true, {levelTCP, 44}: true}
	compared := 0
	for o := range rules {
		for _, n := range []int32{-2, -1, 0, 1, 2, 3, 87, 88, 127, 128, 255, 256, 32767, 32768, 100_000} {
			if skipped[o] || o.name > 1000 || n < 0 && (o == sendBuffer || o == receiveBuffer) || o == (option{levelSocket, 18}) && uint32(n) > 32768 {
				continue // The last are capped by the system's settings.
			}
			family, local := unix.AF_INET, netip.IPv4Unspecified()
			if o.level == levelIPv6 {
				family, local = unix.AF_INET6, netip.IPv6Unspecified()
			}
			fd, err := unix.Socket(family, unix.SOCK_STREAM, 0)
			if err != nil {
				continue
			}
			refused := unix.SetsockoptInt(fd, int(o.level), int(o.name), int(n)) != nil
			want, err := unix.GetsockoptInt(fd, int(o.level), int(o.name))
			if _ = unix.Close(fd); err != nil {
				continue
			}
			s, _ := (&Declaration{Local: netip.AddrPortFrom(local, 0)}).socket()
			value := binary.LittleEndian.AppendUint32(nil, uint32(n))
			e := s.SetOption(o.level, o.name, value, isa.LittleEndian)
			if e := s.GetOption(o.level, o.name, value, isa.LittleEndian); e != abi.OK {
				t.Errorf("getting %v: %v", o, e)
			}
			// What is left after a refusal is a setting of the system's.
			if got := int32(binary.LittleEndian.Uint32(value)); refused != (e != abi.OK) || !refused && got != int32(want) {
				t.Errorf("%v set to %d: we give %d (%v), and Linux %d (refused: %v)", o, n, got, e, want, refused)
			}
			compared++
		}
	}
	if compared == 0 {
		t.Skip("needs TCP sockets")
	}
}
