package mux

import (
	"errors"
	"net"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// revokesPeer reports whether err withdraws the trust in the session's own peer.
func (s *Session) revokesPeer(err error) bool {
	untrusted, ok := errors.AsType[*channel.UntrustedPeerError](err)
	if !ok {
		return false
	}
	state, _ := channel.StateOf(s.conn)
	return untrusted.Key == state.Peer
}

// revocation returns an error if a PeerList has removed the peer. As on a channel, nothing
// more of what it has sent is then read. The list cuts only a link that is up, so a session
// that has ended must ask. s.mu is held.
func (s *Session) revocation() error {
	for conn := s.conn; s.err != nil && s.revoked == nil; {
		switch c := conn.(type) {
		case interface{ Unlisted(rawsock.Outermost) error }:
			if err := c.Unlisted(rawsock.Outermost{Conn: conn}); err != nil {
				s.revoked = linkLost(err)
			}
			return s.revoked
		case rawsock.Relinking:
			conn = c.CurrentLink(rawsock.Outermost{Conn: conn})
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		default:
			return nil
		}
	}
	return s.revoked
}

func (s *Session) isRevoked() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.revocation() != nil
}
