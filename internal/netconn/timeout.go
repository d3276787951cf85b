package netconn

import (
	"context"
	"errors"
	"os"
	"syscall"
)

type timeoutError interface {
	error
	Timeout() bool
}

// IsDeadline reports whether err may mean no more than that a deadline has passed.
// Not every connection says so with [os.ErrDeadlineExceeded]. A timeout that the
// kernel reports, such as ETIMEDOUT, is never one: that connection is dead.
func IsDeadline(err error) bool {
	timeout, ok := errors.AsType[timeoutError](err)
	if !ok || !timeout.Timeout() {
		return false
	}
	_, fromKernel := errors.AsType[syscall.Errno](err)
	return !fromKernel
}

// Final returns err in a form for Read or Write to report once a connection is
// over. Callers answer a timeout by trying again, so the result is no timeout, and
// matches neither [os.ErrDeadlineExceeded] nor [context.DeadlineExceeded]. It keeps
// the text of err, and matches whatever else err does.
func Final(err error) error {
	if err == nil {
		return nil
	}
	timeout, ok := errors.AsType[timeoutError](err)
	if ok && timeout.Timeout() || errors.Is(err, os.ErrDeadlineExceeded) {
		return &finalError{err}
	}
	return err
}

// A finalError has no Unwrap, since errors.Is would follow that to the deadline.
type finalError struct{ cause error }

func (e *finalError) Error() string      { return e.cause.Error() }
func (*finalError) Timeout() bool        { return false }
func (*finalError) Temporary() bool      { return false }
func (e *finalError) As(target any) bool { return errors.As(e.cause, target) }

func (e *finalError) Is(target error) bool {
	return target != os.ErrDeadlineExceeded && target != context.DeadlineExceeded && errors.Is(e.cause, target)
}

// Explain returns an error with the text of detailed that matches what that does, and
// is a timeout if cause is. [os.IsTimeout] does not look inside a wrapped error.
func Explain(cause, detailed error) error {
	if timeout, ok := errors.AsType[timeoutError](cause); ok && timeout.Timeout() {
		return explainedTimeout{detailed}
	}
	return detailed
}

type explainedTimeout struct{ error }

func (e explainedTimeout) Unwrap() error { return e.error }
func (explainedTimeout) Timeout() bool   { return true }
func (explainedTimeout) Temporary() bool { return true }
