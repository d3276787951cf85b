package socks

import (
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

// Senders decides whose datagrams a relay takes. One goroutine uses it.
//
// RFC 1928 has an application name its own source in UDP ASSOCIATE. But behind NAT it cannot
// know that, and some applications name their target, which may be on their own host.
type Senders struct {
	visitor netip.Addr
	named   uint16 // the port that the application may have named as its own; else 0
	actual  uint16 // the port that it has turned out to use; 0 until then
}

// Senders returns the senders for r, which came from the IP address visitor.
func (r Request) Senders(visitor netip.Addr) *Senders {
	s := &Senders{visitor: visitor}
	if ip := r.Source.Addr(); ip.IsUnspecified() || ip == visitor.WithZone("") {
		s.named = r.Source.Port()
	}
	return s
}

// Admit reports whether to take a datagram from source. target is zero if its header is bad.
func (s *Senders) Admit(source netip.AddrPort, target endpoint.Addr) bool {
	port := source.Port()
	switch {
	case source.Addr() != s.visitor:
		return false
	case s.named == 0:
		return true
	case s.actual == 0 && (port == s.named || target.Port == s.named): // the latter has named its target
		s.actual = port
	}
	return port == s.named || s.actual != 0 && port == s.actual
}
