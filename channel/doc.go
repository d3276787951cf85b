// Package channel provides mutually authenticated, encrypted connections with
// the shape of crypto/tls, and with keys in place of certificates.
//
// [Client] and [Server] wrap any [net.Conn]; [Dial] and [Listen] also make the
// connection. A [Config] holds this end's key and says whose keys it accepts.
//
// A [Conn] differs from a tls.Conn in a few ways that programs can rely on:
//
//   - Read returns [io.EOF] only if the peer closed. A cut is an error.
//   - A client that the server refuses finds out in Dial, with the reason.
//   - Accept returns only authenticated connections.
//   - An expired deadline breaks a connection only if it breaks the transport:
//     move it and carry on. Read and Write report no other error as a timeout.
//   - An idle connection holds no record buffer.
//
// Keyak is no standard, and this protocol has had no audit. docs/security.md
// says what is promised, and docs/protocol.md gives the bytes.
package channel
