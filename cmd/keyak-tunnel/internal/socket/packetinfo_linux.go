package socket

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// arrivedAtIPv4 returns ipi_spec_dst of ip(7), which package ipv4 does not give. It is the
// destination, unless that is a broadcast or a group: then it is the host's own address.
func arrivedAtIPv4(info []byte, mapped netip.Addr) netip.Addr {
	messages, _ := unix.ParseSocketControlMessage(info)
	for _, m := range messages {
		if m.Header.Level == unix.IPPROTO_IP && m.Header.Type == unix.IP_PKTINFO && len(m.Data) >= unix.SizeofInet4Pktinfo {
			// After the interface's index come ipi_spec_dst and ipi_addr. The first is zero for a
			// datagram that arrived before the socket had asked.
			if own := netip.AddrFrom4([4]byte(m.Data[4:8])); !own.IsUnspecified() {
				return own
			}
			return netip.AddrFrom4([4]byte(m.Data[8:12]))
		}
	}
	return mapped
}

const localMayBeBroadcast = false
