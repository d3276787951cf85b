package ws

import (
	"net/netip"
	"slices"
	"strings"
)

// clientAddr returns who is behind sender, given the X-Forwarded-For lines of its
// request. Each proxy appends the address that it heard from, and a client can
// begin the list with anything. So the list is read from the right, and only as long
// as each entry was written by a trusted proxy. The port is 0 if it is not given.
func clientAddr(sender netip.AddrPort, lines []string, trusted func(netip.Addr) bool) netip.AddrPort {
	for _, entry := range slices.Backward(strings.Split(strings.Join(lines, ","), ",")) {
		if entry = strings.Trim(entry, " \t"); entry == "" {
			continue // RFC 9110, 5.6.1.2
		}
		earlier, ok := parseHop(entry)
		if !ok || !trusted(sender.Addr()) {
			break
		}
		sender = earlier
	}
	return sender
}

// parseHop reads an IP address, with or without brackets and a port.
func parseHop(entry string) (_ netip.AddrPort, ok bool) {
	hop, err := netip.ParseAddrPort(entry)
	if err != nil {
		hop, err = netip.ParseAddrPort(entry + ":0")
	}
	if err != nil {
		hop, err = netip.ParseAddrPort("[" + entry + "]:0")
	}
	// A zone is free text, and means nothing on this host.
	return netip.AddrPortFrom(hop.Addr().Unmap().WithZone(""), hop.Port()), err == nil
}
