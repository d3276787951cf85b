// Package endpoint parses the addresses and the forward specifications that
// users type. Nothing here touches the network.
package endpoint

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	// AllInterfaces is the host of a listen address that binds every IPv4
	// and IPv6 address.
	AllInterfaces = "*"

	// Localhost is the host of a listen address that binds both loopback
	// addresses, as far as it can.
	Localhost = "localhost"

	udpSuffix = "/udp"

	maxName = 253
)

// An Addr is a TCP or UDP address, or the path of a Unix socket. The parsers
// return one canonical form, so two spellings of an address compare equal, and
// its text is safe to print.
type Addr struct {
	Host string // a lower-case name, an IP address or AllInterfaces
	Port uint16
	UDP  bool
	Path string // set for a Unix socket, and then alone
}

// IsUnix reports whether a is a Unix socket.
func (a Addr) IsUnix() bool { return a.Path != "" }

// IP returns the host as an IP address, which is invalid if it is not one.
func (a Addr) IP() netip.Addr {
	ip, _ := netip.ParseAddr(a.Host)
	return ip
}

// String returns a as a user writes it in a rule.
func (a Addr) String() string {
	if a.UDP {
		return a.Bare() + udpSuffix
	}
	return a.Bare()
}

// Bare returns a without its protocol, which is the form that ParseTarget and
// ParseListen read.
func (a Addr) Bare() string {
	if a.IsUnix() {
		return a.Path
	}
	return net.JoinHostPort(a.Host, strconv.Itoa(int(a.Port)))
}

// Within returns a with a relative socket path taken from dir.
func (a Addr) Within(dir string) (Addr, error) {
	if !strings.HasPrefix(a.Path, ".") {
		return a, nil
	}
	return parsePath(path.Join(filepath.ToSlash(dir), a.Path))
}

// ParseTarget parses an address to connect to: HOST:PORT or a socket's path.
func ParseTarget(s string) (Addr, error) {
	if IsPath(s) {
		return parsePath(s)
	}
	host, port, err := Split(s)
	if err != nil {
		return Addr{}, err
	}
	return target(host, port)
}

// ParseListen parses an address to listen on: HOST:PORT or a socket's path.
// An empty host or "*" means every interface, and port 0 any free port.
func ParseListen(s string) (Addr, error) {
	if IsPath(s) {
		return parsePath(s)
	}
	host, port, err := Split(s)
	if err != nil {
		return Addr{}, err
	}
	return listener(host, port)
}

// CutUDP takes "/udp" off the end of s, and reports whether it was there.
func CutUDP(s string) (rest string, udp bool) {
	if at := len(s) - len(udpSuffix); at >= 0 && strings.EqualFold(s[at:], udpSuffix) {
		return s[:at], true
	}
	return s, false
}

// Split cuts HOST:PORT or [HOST]:PORT in two, and checks neither part.
func Split(s string) (host, port string, err error) {
	if strings.Contains(s, "://") {
		return "", "", errors.New("want HOST:PORT, not a URL")
	}
	parts, err := fields(s)
	switch {
	case err != nil:
		return "", "", err
	case len(parts) == 1:
		return "", "", errors.New("want HOST:PORT, or a socket path that begins with / or ./")
	case len(parts) > 2:
		return "", "", errBrackets
	}
	return parts[0], parts[1], nil
}

var errBrackets = errors.New("too many colons: put an IPv6 address in brackets, as in [::1]:8888")

// fields splits s at the colons that are outside brackets, except that of a drive.
func fields(s string) ([]string, error) {
	var parts []string
	for more := true; more; {
		var part string
		if inner, ok := strings.CutPrefix(s, "["); ok {
			if part, s, ok = strings.Cut(inner, "]"); !ok {
				return nil, errors.New("a [ has no ]")
			}
			if s, more = strings.CutPrefix(s, ":"); !more && s != "" {
				return nil, errors.New("want a colon after ]")
			}
		} else if onDrive.MatchString(s) {
			drive := s[:2]
			part, s, more = strings.Cut(s[2:], ":")
			part = drive + part
		} else {
			part, s, more = strings.Cut(s, ":")
		}
		parts = append(parts, part)
	}
	return parts, nil
}

func target(host, port string) (Addr, error) {
	h, err := ParseHost(host)
	if err != nil {
		return Addr{}, err
	}
	p, err := ParsePort(port)
	if err != nil {
		return Addr{}, err
	}
	if p == 0 {
		return Addr{}, errors.New("nothing can connect to port 0")
	}
	return Addr{Host: h, Port: p}, nil
}

func listener(host, port string) (Addr, error) {
	p, err := ParsePort(port)
	if err != nil {
		return Addr{}, err
	}
	if host == "" || host == AllInterfaces {
		return Addr{Host: AllInterfaces, Port: p}, nil
	}
	a := Addr{Port: p}
	if a.Host, err = ParseHost(host); err == nil {
		err = CheckListenIP(a.IP())
	}
	if err != nil {
		return Addr{}, err
	}
	return a, nil
}

// ParsePort parses a decimal port number, which may be 0.
func ParsePort(s string) (uint16, error) {
	n, err := strconv.ParseUint(s, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("port %q is not a number up to 65535", s)
	}
	return uint16(n), nil
}

// ParsePorts parses a port or a range, LOW-HIGH.
func ParsePorts(s string) (low, high uint16, err error) {
	first, last, isRange := strings.Cut(s, "-")
	if low, err = ParsePort(first); err != nil || !isRange {
		return low, low, err
	}
	if high, err = ParsePort(last); err == nil && low > high {
		err = fmt.Errorf("the port range %s runs backwards", s)
	}
	return low, high, err
}

// ParseHost returns the canonical form of a host name or an IP address. An
// IPv4-mapped address becomes plain IPv4, which is what a socket would reach.
func ParseHost(s string) (string, error) {
	if s == "" {
		return "", errors.New("the host is missing")
	}
	if len(s) > maxName {
		return "", fmt.Errorf("the host is longer than %d bytes", maxName)
	}
	if ip, err := netip.ParseAddr(s); err == nil && !strings.ContainsFunc(ip.Zone(), notInName) {
		return ip.Unmap().String(), nil
	}
	labels := strings.Split(strings.TrimSuffix(s, "."), ".")
	for _, label := range labels {
		if label == "" || strings.ContainsFunc(label, notInName) {
			return "", fmt.Errorf("%q is neither an IP address nor a host name (ASCII letters, digits, - and _, between dots)", s)
		}
	}
	// Resolvers disagree about what 127.1 or 010.0.0.1 means.
	if strings.Trim(labels[len(labels)-1], "0123456789") == "" {
		return "", fmt.Errorf("%q is not an IP address: want four numbers up to 255, without leading zeros", s)
	}
	return strings.ToLower(s), nil
}

func notInName(r rune) bool {
	alphanumeric := r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r))
	return !alphanumeric && r != '-' && r != '_' && r != '.'
}
