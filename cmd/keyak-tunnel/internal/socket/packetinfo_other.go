//go:build !linux

package socket

import (
	"errors"
	"net/netip"
	"syscall"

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

// isBadSource reports whether a send failed because its source is none of the host's addresses.
func isBadSource(err error) bool { return errors.Is(err, syscall.EADDRNOTAVAIL) }
