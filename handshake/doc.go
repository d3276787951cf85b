// Package handshake authenticates two peers by their X25519 keys and starts a
// Keyak session for each direction between them.
//
// The exchange is Noise IK or XX, with an optional pre-shared key. Its payloads
// carry an ML-KEM-768 exchange and negotiate the Keyak instance and the
// application protocol. They may also carry a certificate that vouches for a key.
// docs/protocol.md specifies every byte.
//
// Most programs want package channel, which adds records, deadlines and a
// listener. This package does plain blocking I/O: the caller sets the time
// limit, and closes the transport after an error.
package handshake
