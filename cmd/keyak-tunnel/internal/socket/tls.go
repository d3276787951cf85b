package socket

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
)

// A TLSConn closes its socket without TLS's closing alert, which could wait seconds
// for a peer that does not read. A link proves its own end.
type TLSConn struct{ *tls.Conn }

// Close closes the socket.
func (c TLSConn) Close() error { return c.NetConn().Close() }

// CertificateFault says what is wrong with the server's certificate, or returns nil if
// that is not why a client's handshake failed.
func CertificateFault(err error) error {
	invalid, ok := errors.AsType[*tls.CertificateVerificationError](err)
	if !ok {
		return nil
	}
	// The text is quoted, since it has names from the certificate.
	fault := fmt.Errorf("the certificate is not accepted: %.300q", invalid.Err.Error())
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
		return fmt.Errorf("%w; give the certificate of its CA with tls_ca", fault)
	}
	return fault
}
