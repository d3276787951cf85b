package mux

import (
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/keyaknet/keyaknet/internal/netconn"
)

// Test for these with [errors.Is]. After a local Close or Reset, errors match
// [net.ErrClosed].
var (
	// ErrReset means that the peer aborted the stream, or closed it while we
	// were still writing.
	ErrReset = errors.New("mux: stream reset by the peer")

	// ErrRefused means that the peer did not take a stream that we opened, so
	// its application saw nothing of it, and it is safe to send again.
	ErrRefused = errors.New("mux: stream refused by the peer, which is at its limit of streams or shutting down")

	// ErrTooManyStreams means that Open would exceed Config.MaxStreams.
	ErrTooManyStreams = errors.New("mux: too many open streams; close some, or raise Config.MaxStreams")

	// ErrGoingAway means that Open was called while either end shuts down.
	ErrGoingAway = errors.New("mux: the session takes no new streams; open another session")

	// ErrLinkLost means that the connection beneath ended, fell silent or broke
	// the protocol. The error also matches [io.ErrUnexpectedEOF], and the cause
	// unless that is an expired deadline.
	ErrLinkLost = errors.New("mux: link lost")
)

var (
	errProtocol    = errors.New("the peer broke the yamux protocol")
	errWriteClosed = fmt.Errorf("mux: write after CloseWrite: %w", net.ErrClosed)
	errUnfinished  = errors.New("mux: the last Write did not get to its end; write the rest before CloseWrite, or Reset")
)

func protocolError(detail string) error {
	return fmt.Errorf("%w: %s", errProtocol, detail)
}

type linkError struct{ cause error }

// linkLost never lets io.EOF through, not even wrapped, and nor a timeout.
func linkLost(cause error) error {
	if errors.Is(cause, io.EOF) {
		cause = errors.New("the peer closed the connection")
	}
	return &linkError{netconn.Final(cause)}
}

func (e *linkError) Error() string   { return ErrLinkLost.Error() + ": " + e.cause.Error() }
func (e *linkError) Unwrap() []error { return []error{ErrLinkLost, io.ErrUnexpectedEOF, e.cause} }
