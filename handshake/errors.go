package handshake

import (
	"errors"
	"fmt"
	"io"
)

// A failed handshake matches one of these with [errors.Is], or is an
// [*UntrustedPeerError], a fault in the config, or the transport's own error.
var (
	// ErrRefused means that the peer does not accept our key or certificate.
	ErrRefused = errors.New("keyaknet: refused by the peer")

	// ErrKeyMismatch means that the ends disagree about the server's key or
	// the pre-shared key.
	ErrKeyMismatch = errors.New("keyaknet: key mismatch")

	// ErrNoCommonInstance means that the ends share no Keyak instance.
	ErrNoCommonInstance = errors.New("keyaknet: no Keyak instance in common")

	// ErrNoCommonProtocol means that both ends list application protocols, and
	// share none.
	ErrNoCommonProtocol = errors.New("keyaknet: no application protocol in common")

	// ErrNotKeyaknet means that the peer speaks something else altogether.
	ErrNotKeyaknet = errors.New("keyaknet: the peer does not speak keyaknet")

	// ErrVersion means that the server does not know the client's version of
	// the protocol.
	ErrVersion = errors.New("keyaknet: unsupported protocol version")

	// ErrProtocol means that the peer broke the protocol's rules.
	ErrProtocol = errors.New("keyaknet: protocol violation")

	// ErrForged means that bytes were changed, inserted or replayed on the way.
	ErrForged = errors.New("keyaknet: forged or damaged data")

	// ErrTruncated means that the connection ended before the peer had
	// finished. It matches [io.ErrUnexpectedEOF].
	ErrTruncated = fmt.Errorf("keyaknet: connection cut: %w", io.ErrUnexpectedEOF)
)

// An UntrustedPeerError means that this end does not accept the peer's key or
// certificate.
type UntrustedPeerError struct {
	Key PublicKey // the key that the peer showed
	Err error     // what is wrong with its certificate, or what VerifyPeer returned; may be nil
}

func (e *UntrustedPeerError) Error() string {
	if reasonOf(e) != 0 {
		return fmt.Sprintf("keyaknet: the peer's certificate is not trusted: %v", e.Err)
	}
	if e.Err != nil {
		return fmt.Sprintf("keyaknet: the peer's key %s is not trusted: %v", e.Key, e.Err)
	}
	return fmt.Sprintf("keyaknet: the peer's key %s is not trusted; if it should be, add it to the accepted peers", e.Key)
}

func (e *UntrustedPeerError) Unwrap() error { return e.Err }

// because adds the particulars to one of the errors above.
func because(kind error, detail string) error {
	return fmt.Errorf("%w: %s", kind, detail)
}
