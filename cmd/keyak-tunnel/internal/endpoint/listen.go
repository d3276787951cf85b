package endpoint

import (
	"fmt"
	"net/netip"
)

const ipv4Loopback, ipv6Loopback = "127.0.0.1", "::1"

// Primary returns the address that a listener on a cannot do without. That is a
// itself, or 127.0.0.1 for Localhost.
func (a Addr) Primary() Addr {
	if a.Host == Localhost {
		a.Host = ipv4Loopback
	}
	return a
}

// Secondary returns the address that a listener on Localhost also takes if it
// can. No other has one.
func (a Addr) Secondary() (_ Addr, ok bool) {
	return Addr{Host: ipv6Loopback, Port: a.Port, UDP: a.UDP}, a.Host == Localhost
}

// Covers reports whether a listener on a takes the connections to b. Of
// Localhost, only the primary address counts.
func (a Addr) Covers(b Addr) bool {
	a, b = a.Primary(), b.Primary()
	switch {
	case a.IsUnix() || b.IsUnix():
		return a == b
	case a.Port == 0 || a.Port != b.Port || a.UDP != b.UDP:
		return false
	case a.IP().IsUnspecified():
		return a.IP().BitLen() == b.IP().BitLen()
	}
	return a.Host == AllInterfaces || a == b
}

// NeedsResolving reports whether a listener on a must first look up a name.
func (a Addr) NeedsResolving() bool {
	return !a.IsUnix() && a.Host != AllInterfaces && !a.Primary().IP().IsValid()
}

// CheckListenIP refuses an address on which a listener would take more than the address
// says. Package net binds every interface for a multicast address, and joins no group.
// The kernel ignores the zone of the wildcard.
func CheckListenIP(ip netip.Addr) error {
	switch {
	case ip.IsMulticast():
		return fmt.Errorf("%v is a multicast address, and keyak-tunnel joins no group; listen on one of the host's own addresses", ip)
	case ip.Zone() != "" && ip.WithZone("").IsUnspecified():
		return fmt.Errorf("%v would listen on every interface, since a zone cannot narrow ::; give that interface's own address", ip)
	}
	return nil
}
