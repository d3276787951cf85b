package server

import (
	"net"
	"net/netip"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/ws"
)

// listen opens the addresses on which s takes links.
func (s *Server) listen(addrs []endpoint.LinkAddr) error {
	for _, addr := range addrs {
		ln, err := s.Network.Listen(addr.Primary(), socket.Plain)
		if err != nil {
			return err
		}
		s.listeners = append(s.listeners, s.channelListener(ln, addr))
		if second := s.ListenSecondary(addr.Addr, ln, socket.Plain); second != nil {
			s.listeners = append(s.listeners, s.channelListener(second, addr))
		}
		addr.Addr = socket.Bound(addr.Addr, ln)
		s.addrs = append(s.addrs, addr)
	}
	return nil
}

// channelListener takes ln's clients through a PROXY header, the upgrade to
// WebSocket and the handshake, as far as each applies.
func (s *Server) channelListener(ln net.Listener, addr endpoint.LinkAddr) net.Listener {
	ln = balancedListener{ln, func(ip netip.Addr) bool { return s.ledger.config().Balancers.Contains(ip) }}
	if addr.IsWebSocket() {
		ln = ws.NewListener(ln, ws.ServerConfig{
			Addr:         addr,
			Certificate:  s.certificate.Load,
			TrustedProxy: func(ip netip.Addr) bool { return s.ledger.config().WebSocket.TrustedProxies.Contains(ip) },
			Failed:       s.handshakeFailed,
			Stalled:      s.AcceptFailed,
		})
	}
	return channel.NewListener(ln, &channel.Config{GetConfig: s.channelConfig, HandshakeFailed: s.handshakeFailed, Logger: s.Log})
}
