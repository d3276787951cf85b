package channel

import (
	"crypto/x509"
	"net"
	"slices"

	"github.com/keyaknet/keyaknet/handshake"
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/keyak"
)

// ConnectionState describes a connection. Before the handshake is complete it
// is the zero value.
type ConnectionState struct {
	HandshakeComplete  bool
	Peer               PublicKey      // the key that the peer has proved to hold
	Pattern            string         // "IK", "XX", "IKpsk2" or "XXpsk3"
	Instance           keyak.Instance // what protects the records
	NegotiatedProtocol string         // from NextProtos; may be empty

	// PeerName is the name of the peer's certificate that matched Config.PeerNames, or the
	// name that Config.PeerList had for its key. It is empty if neither accepted the peer.
	// Of several that match, it is that of the earliest pattern, and the first in byte order.
	PeerName string

	exporter *handshake.Exporter
	certificates
}

// certificates gives the embedded field a name that is not exported.
type certificates = pki.Handle

// PeerCertificates returns the chain for which the peer was accepted, the leaf first and
// without the root. It is nil if the peer was accepted for its key. Connections share the
// certificates, so they must not be changed.
func (s ConnectionState) PeerCertificates() []*x509.Certificate {
	if peer := pki.Of(s).Peer; peer != nil {
		return slices.Clone(peer.Chain)
	}
	return nil
}

// ConnectionState returns at once, even during a handshake.
func (c *Conn) ConnectionState() ConnectionState {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state
}

// ExportKeyingMaterial returns length bytes, at most 8160, that only the two
// ends of this connection can compute. A different label, context or length
// gives unrelated bytes. It fails once the connection is closed.
func (s ConnectionState) ExportKeyingMaterial(label string, context []byte, length int) ([]byte, error) {
	if s.exporter == nil {
		return nil, errNoHandshake
	}
	return s.exporter.Export(label, context, length)
}

// StateOf describes the channel that carries conn, and reports whether there is
// one whose handshake is complete. It never waits.
//
// conn may be a [*Conn], a mux stream, a resume connection or one hijacked from
// keyakhttp. StateOf also sees through any wrapper with a method NetConn() net.Conn,
// such as a tls.Conn. Where channels are nested, it describes the one nearest to
// the caller.
func StateOf(conn net.Conn) (ConnectionState, bool) {
	for {
		switch c := conn.(type) {
		case interface{ ConnectionState() ConnectionState }:
			state := c.ConnectionState()
			return state, state.HandshakeComplete
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		default:
			return ConnectionState{}, false
		}
	}
}
