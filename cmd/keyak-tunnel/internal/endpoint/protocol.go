package endpoint

import (
	"fmt"
	"regexp"
)

var (
	// strayProtocol matches where other tools have the protocol: in front, as the last
	// field, or after a host or an earlier port.
	strayProtocol = regexp.MustCompile(`(?i)^(udp|tcp)[:/]|:(udp|tcp)$|(^|:)[^:/]+/(udp|tcp):`)

	// portAndProtocol matches a relative socket path that reads as a port with its protocol.
	portAndProtocol = regexp.MustCompile(`(?i)^\./([\d-]+/(udp|tcp)|(udp|tcp)/[\d-]+)$`)

	// portAndSuffix matches a port with a word after it.
	portAndSuffix = regexp.MustCompile(`^[\d-]+/\w+$`)
)

// HasStrayProtocol reports whether the fault in a forward or a rule that does not
// parse is likely to be "udp" or "tcp" in the wrong place.
func HasStrayProtocol(s string) bool { return strayProtocol.MatchString(s) }

// Doubt explains how f differs from what its author probably meant, or returns "".
// OpenSSH's forms take any field with a slash for a socket, and any word for a host.
func (f Forward) Doubt() string {
	advice := "a forward is TCP unless /udp is at its very end, as in 5353:10.0.0.2:53/udp"
	if f.Mode == SOCKS {
		advice = "a SOCKS proxy takes both TCP and UDP, with no word for either"
	}
	for _, path := range []string{f.Listen.Path, f.Target.Path} {
		if portAndProtocol.MatchString(path) {
			return fmt.Sprintf("%s is taken for a socket's path; %s", path[len("./"):], advice)
		}
	}
	if f.Listen.Host == "udp" || f.Listen.Host == "tcp" {
		return fmt.Sprintf("%s is taken for the host to listen on; %s", f.Listen.Host, advice)
	}
	return ""
}
