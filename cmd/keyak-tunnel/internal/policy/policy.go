// Package policy decides which addresses a peer may reach or listen on. An
// empty list of rules allows nothing.
package policy

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"path"
	"slices"
	"strings"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

// A Rule matches a set of addresses. The zero Rule matches none.
type Rule struct {
	// One of these four is set.
	anyHost bool
	name    string       // a pattern for host names, which no IP address matches
	network netip.Prefix // with zone, for a link-local address
	socket  string       // a pattern for socket paths

	zone      string
	low, high uint16
	udp       bool // it matches UDP and nothing else
}

// Parse parses a rule for targets: HOST:PORTS, HOST:PORTS/udp, or a socket's
// absolute path.
//
// HOST is "*", a name, an IP address or a CIDR block. In a name "*" stands for
// any characters, dots too; in a path, for any but a slash. PORTS is a port,
// LOW-HIGH or "*".
func Parse(s string) (Rule, error) {
	if endpoint.IsPath(s) {
		return parseSocket(s)
	}
	r, err := parseAddress(s)
	if err != nil && endpoint.HasStrayProtocol(s) {
		err = errors.New("want HOST:PORTS for TCP, and for UDP /udp at the very end, as in 10.0.0.2:53/udp")
	}
	return r, err
}

// parseAddress parses a rule that is no socket's path.
func parseAddress(s string) (Rule, error) {
	s, udp := endpoint.CutUDP(s)
	host, ports, err := endpoint.Split(s)
	if err != nil {
		return Rule{}, fmt.Errorf("%w (a rule looks like db.internal:5432, 10.0.0.0/8:* or [fd00::/8]:22)", err)
	}
	r, err := parseHost(host)
	if err != nil {
		return Rule{}, err
	}
	r.udp = udp
	if r.low, r.high, err = parsePorts(ports); err != nil {
		return Rule{}, err
	}
	return r, nil
}

// ParseListen parses a rule for listen addresses, where the only name that can
// occur is localhost. That allows 127.0.0.1 alone: ::1 needs a rule of its own.
func ParseListen(s string) (Rule, error) {
	r, err := Parse(s)
	switch {
	case err != nil:
		return Rule{}, err
	case r.name == "localhost":
		r.name, r.network = "", netip.MustParsePrefix("127.0.0.1/32")
	case r.name != "":
		return Rule{}, errors.New("a listen rule takes an IP address, a CIDR block, localhost or *, not a name")
	}
	// 224.0.0.0/3 is the one block that begins with multicast addresses and has others too.
	if r.network != netip.MustParsePrefix("224.0.0.0/3") {
		if err := endpoint.CheckListenIP(r.network.Addr().WithZone(r.zone)); err != nil {
			return Rule{}, err
		}
	}
	return r, nil
}

// ParseNetwork parses an IP address or a CIDR block.
func ParseNetwork(s string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(s); err == nil {
		ip = ip.Unmap()
		return netip.PrefixFrom(ip, ip.BitLen()), nil
	}
	p, err := netip.ParsePrefix(s)
	switch {
	case err != nil:
		return netip.Prefix{}, fmt.Errorf("%q is neither an IP address nor a CIDR block such as 10.0.0.0/8", s)
	case p.Addr().Is4In6():
		return netip.Prefix{}, errors.New("write an IPv4-mapped block as plain IPv4")
	case p != p.Masked():
		// Guessing could open a whole network where one host was meant.
		return netip.Prefix{}, fmt.Errorf("%v has host bits set: write %v for the network or %v for the host", p, p.Masked(), p.Addr())
	}
	return p, nil
}

// ParseSenders is ParseNetwork for addresses that are trusted. It refuses a zone, which
// [Networks] cannot hold, so that one link's address does not stand for every link's.
func ParseSenders(s string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(s); err == nil && ip.Zone() != "" {
		return netip.Prefix{}, fmt.Errorf("a zone cannot be checked here; write %v, which matches on every interface", ip.WithZone(""))
	}
	return ParseNetwork(s)
}

// Networks is a set of IP addresses.
type Networks []netip.Prefix

// Contains reports whether ip is in one of the networks.
func (ns Networks) Contains(ip netip.Addr) bool {
	return slices.ContainsFunc(ns, func(n netip.Prefix) bool { return n.Contains(ip.Unmap().WithZone("")) })
}

// Admits reports whether ns, as an allow_from list, lets in a visitor from ip. An
// empty list admits everybody, and no list applies to a visitor on a Unix socket,
// whose ip is invalid.
func (ns Networks) Admits(ip netip.Addr) bool {
	return len(ns) == 0 || !ip.IsValid() || ns.Contains(ip)
}

func parseSocket(s string) (Rule, error) {
	a, err := endpoint.ParseTarget(s)
	if err == nil {
		err = endpoint.CheckRemote(a)
	}
	if err != nil {
		return Rule{}, err
	}
	// Only the star is special, so that any path can be its own rule.
	return Rule{socket: strings.NewReplacer(`\`, `\\`, `[`, `\[`, `?`, `\?`).Replace(a.Path)}, nil
}

func parseHost(s string) (Rule, error) {
	if s == "*" {
		return Rule{anyHost: true}, nil
	}
	if strings.Contains(s, "/") {
		network, err := ParseNetwork(s)
		return Rule{network: network}, err
	}
	if strings.Contains(s, "*") {
		if strings.Trim(s, "0123456789.*") == "" || strings.Contains(s, ":") {
			return Rule{}, errors.New("a * matches names only: write addresses as a CIDR block, such as 10.0.0.0/24")
		}
		if _, err := endpoint.ParseHost(strings.ReplaceAll(s, "*", "x")); err != nil {
			return Rule{}, fmt.Errorf("%q is not a pattern for host names, such as *.internal", s)
		}
		return Rule{name: strings.TrimSuffix(strings.ToLower(s), ".")}, nil
	}
	host, err := endpoint.ParseHost(s)
	if err != nil {
		return Rule{}, err
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return Rule{network: netip.PrefixFrom(ip, ip.BitLen()), zone: ip.Zone()}, nil
	}
	return Rule{name: strings.TrimSuffix(host, ".")}, nil
}

func parsePorts(s string) (low, high uint16, err error) {
	if s == "*" {
		return 0, math.MaxUint16, nil
	}
	if strings.HasSuffix(strings.ToLower(s), "/tcp") {
		return 0, 0, errors.New("a rule is for TCP unless it ends in /udp, so leave /tcp out")
	}
	return endpoint.ParsePorts(s)
}

// UDP reports whether r is a rule for UDP.
func (r Rule) UDP() bool { return r.udp }

// hasPort reports whether r has a's port, in a's protocol.
func (r Rule) hasPort(a endpoint.Addr) bool {
	return r.udp == a.UDP && r.low <= a.Port && a.Port <= r.high
}

func (r Rule) matches(a endpoint.Addr, ip netip.Addr) bool {
	switch {
	case a.IsUnix():
		return glob(r.socket, a.Path)
	case !r.hasPort(a):
		return false
	case r.network.IsValid():
		return ip.Zone() == r.zone && r.network.Contains(ip.WithZone(""))
	case r.name != "":
		return !a.IP().IsValid() && glob(r.name, strings.TrimSuffix(a.Host, "."))
	}
	return r.anyHost
}

func glob(pattern, s string) bool {
	ok, _ := path.Match(pattern, s) // the parsers make only valid patterns
	return ok
}

// Rules allows what any of its members matches.
type Rules []Rule

// AllowTarget reports whether a connection to target may be made at the IP
// address dialled. Name rules look at target and address rules at dialled
// only. Before a name is resolved, pass target.IP().
func (rs Rules) AllowTarget(target endpoint.Addr, dialled netip.Addr) bool {
	dialled = dialled.Unmap()
	if dialled.IsUnspecified() {
		// Connecting to it reaches loopback, which the block may not cover.
		dialled = netip.Addr{}
	}
	return slices.ContainsFunc(rs, func(r Rule) bool { return r.matches(target, dialled) })
}

// WithoutSocketPatterns returns the rules that allow a socket only by spelling out its path.
func (rs Rules) WithoutSocketPatterns() Rules {
	return slices.DeleteFunc(slices.Clone(rs), func(r Rule) bool { return strings.Contains(r.socket, "*") })
}

// WorthResolving reports whether target is a name that an address rule might
// allow. If not, a peer cannot even make the server look the name up.
func (rs Rules) WorthResolving(target endpoint.Addr) bool {
	if target.IsUnix() || target.IP().IsValid() {
		return false
	}
	return slices.ContainsFunc(rs, func(r Rule) bool { return r.network.IsValid() && r.hasPort(target) })
}

// AllowListen reports whether a may be listened on. For localhost, that speaks
// only of the primary address.
func (rs Rules) AllowListen(a endpoint.Addr) bool {
	a = a.Primary()
	ip := a.IP()
	return slices.ContainsFunc(rs, func(r Rule) bool {
		// A block such as 0.0.0.0/1 has the wildcard, but not all that the wildcard stands for.
		partial := r.network.Bits() > 0 && !r.network.IsSingleIP()
		return r.matches(a, ip) && (!ip.IsUnspecified() || !partial)
	})
}
