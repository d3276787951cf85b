// Package identity gives the ends of a channel names from a certificate authority.
//
// A [Certificate] is an end's own X.509 chain and key, and an [Authority] the roots and CRLs
// by which it judges others. They are the files that mutual TLS uses. Put them in a
// channel.Config, with the PeerNames that may be at the other end.
//
// The handshake stays Noise. The certificate's key signs the end's X25519 key, and the chain
// and that signature travel inside the handshake. docs/protocol.md has the bytes, and
// docs/security.md what that does and does not give.
package identity
