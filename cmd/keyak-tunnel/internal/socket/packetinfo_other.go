//go:build !linux

package socket

import (
	"net/netip"

	"golang.org/x/net/ipv4"
)

// arrivedAtIPv4 returns a datagram's destination, which is mapped if IPv6's message had it.
// It may be a broadcast address: only Linux tells the host's own.
func arrivedAtIPv4(info []byte, mapped netip.Addr) netip.Addr {
	var v4 ipv4.ControlMessage
	if mapped.IsValid() || v4.Parse(info) != nil {
		return mapped
	}
	ip, _ := netip.AddrFromSlice(v4.Dst)
	return ip.Unmap()
}

// localMayBeBroadcast says that a reply which fails is to be sent again without its source.
const localMayBeBroadcast = true
