package channel

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/keyaknet/keyaknet/handshake"
)

// Test for these with [errors.Is]. The errors that carry them add the
// particulars, and what to do.
var (
	// ErrRefused means that the peer does not accept our key or certificate.
	ErrRefused = handshake.ErrRefused

	// ErrKeyMismatch means that the client has the wrong server key, or that
	// the pre-shared keys differ.
	ErrKeyMismatch = handshake.ErrKeyMismatch

	// ErrNoCommonInstance means that the ends' Instances do not overlap.
	ErrNoCommonInstance = handshake.ErrNoCommonInstance

	// ErrNoCommonProtocol means that the ends' NextProtos do not overlap.
	ErrNoCommonProtocol = handshake.ErrNoCommonProtocol

	// ErrNotKeyaknet means that the peer speaks something else, such as TLS.
	ErrNotKeyaknet = handshake.ErrNotKeyaknet

	// ErrVersion means that the server does not know the client's version.
	ErrVersion = handshake.ErrVersion

	// ErrProtocol means that the peer broke the protocol's rules.
	ErrProtocol = handshake.ErrProtocol

	// ErrForged means that a record or a key confirmation is not what the peer
	// sent. It ends the connection.
	ErrForged = handshake.ErrForged

	// ErrTruncated means that the transport ended without the peer's close
	// record, so data may be missing. It matches [io.ErrUnexpectedEOF].
	ErrTruncated = handshake.ErrTruncated
)

// An UntrustedPeerError means that this end does not accept the key or certificate
// that the peer showed. It is returned as a pointer.
type UntrustedPeerError = handshake.UntrustedPeerError

var (
	errWriteClosed = fmt.Errorf("keyaknet: write after CloseWrite: %w", net.ErrClosed)
	errUnfinished  = errors.New("keyaknet: the last Write did not get to its end; write the rest before CloseWrite, or Close")
	errNotReading  = fmt.Errorf("keyaknet: the peer is not reading, and will see the connection as cut: %w", os.ErrDeadlineExceeded)
	errNoHandshake = errors.New("keyaknet: the handshake is not complete")
	errNoConfig    = errors.New("keyaknet: the config is nil; it needs at least Peers or VerifyPeer")
)

// handshakeTimeoutError is a timeout that, unlike a deadline, is final. Only Dial
// and Handshake report it as a timeout.
type handshakeTimeoutError struct{ limit time.Duration }

func (e handshakeTimeoutError) Error() string {
	return fmt.Sprintf("keyaknet: the peer did not finish the handshake within %v", e.limit)
}
func (handshakeTimeoutError) Timeout() bool   { return true }
func (handshakeTimeoutError) Temporary() bool { return false }
func (handshakeTimeoutError) Unwrap() error   { return os.ErrDeadlineExceeded }

// neverEOF keeps the transport's end from passing for the peer's.
func neverEOF(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return ErrTruncated
	}
	return err
}
