package socket

import (
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// A reply must come from the address that its visitor wrote to. A socket on a wildcard
// learns that address, and sets it, through the control messages IP_PKTINFO and IPV6_PKTINFO.

// askForPacketInfo has conn tell where each datagram arrived, and returns room for that.
// It returns nil on Windows, which cannot tell, so that the route chooses a reply's source.
func askForPacketInfo(conn *net.UDPConn, is6 bool) (room []byte) {
	// A socket of both families gets both messages with a datagram of IPv4, where the system allows.
	if ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true) == nil {
		room = ipv4.NewControlMessage(ipv4.FlagDst)
	}
	if is6 && ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true) == nil {
		room = append(room, ipv6.NewControlMessage(ipv6.FlagDst)...)
	}
	return room
}

// arrivedAt returns a datagram's Local, which is invalid if info does not have it.
func arrivedAt(info []byte) netip.Addr {
	var v6 ipv6.ControlMessage
	if v6.Parse(info) != nil {
		return netip.Addr{}
	}
	ip, _ := netip.AddrFromSlice(v6.Dst)
	switch {
	case !ip.IsValid() || ip.Is4In6():
		return arrivedAtIPv4(info, ip.Unmap())
	case ip.IsLinkLocalUnicast() || ip.IsMulticast():
		return ip.WithZone(strconv.Itoa(v6.IfIndex))
	}
	return ip
}

// leaveFrom returns the control message for a reply to a datagram that arrived at local.
func leaveFrom(local netip.Addr) []byte {
	var source net.IP
	if !local.IsMulticast() { // a group is no source, so the system chooses one on that interface
		source = local.AsSlice()
	}
	if local.Is4() { // IPv4's message, even on a socket of both families
		return (&ipv4.ControlMessage{Src: source}).Marshal()
	}
	index, _ := strconv.Atoi(local.Zone())
	return (&ipv6.ControlMessage{Src: source, IfIndex: index}).Marshal()
}
