package resume

import (
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/keyaknet/keyaknet/channel"
)

// Test for these with [errors.Is]. The error that ends a session also matches
// [io.ErrUnexpectedEOF], and never [io.EOF] or a deadline. After a local Close or
// Reset, errors match [net.ErrClosed].
var (
	// ErrExpired means that the session was away for longer than it could be kept.
	ErrExpired = errors.New("resume: the session expired")

	// ErrSessionLost means that the server no longer knows the session: it was
	// restarted, it gave up first, or a balancer leads to another one.
	ErrSessionLost = errors.New("resume: the server does not know the session")

	// ErrRefused means that the server no longer accepts the client's key.
	ErrRefused = channel.ErrRefused

	// ErrReset means that the peer aborted the session, or closed it while we were
	// still writing.
	ErrReset = errors.New("resume: session ended by the peer")

	// ErrProtocol means that the peer broke the rules, or does not run resume.
	ErrProtocol = channel.ErrProtocol

	// ErrUnconfirmed is from a Close that stopped waiting for the peer. Delivery
	// goes on while the program runs, and Done says when it is over.
	ErrUnconfirmed = errors.New("resume: the peer has not yet confirmed all that was written")
)

var (
	errWriteClosed = fmt.Errorf("resume: write after CloseWrite: %w", net.ErrClosed)
	errUnfinished  = errors.New("resume: the last Write did not get to its end; write the rest before CloseWrite, or Reset")
	errSuperseded  = errors.New("resume: a later link has joined")
)

// An endError ends a session. It quotes its cause without wrapping it, since that
// may be an EOF or a timeout.
type endError struct {
	kind error
	text string
}

func ended(kind error, format string, args ...any) error {
	return &endError{kind, kind.Error() + ": " + fmt.Sprintf(format, args...)}
}

func (e *endError) Error() string   { return e.text }
func (e *endError) Unwrap() []error { return []error{e.kind, io.ErrUnexpectedEOF} }
