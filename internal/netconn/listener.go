package netconn

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"time"
)

const (
	// listenerCloseLimit is how long Close waits for the inner listener.
	listenerCloseLimit = 4 * time.Second

	// failurePause is the time between tries at an inner listener whose errors nobody takes.
	failurePause = 100 * time.Millisecond
)

var errListenerBlocked = fmt.Errorf("keyaknet: the inner listener has not closed within %v: %w", listenerCloseLimit, os.ErrDeadlineExceeded)

// A Listener is what every layer's listener has in common. One goroutine takes
// connections from an inner listener with Next, others work on them, and Offer
// hands the results to Accept. It holds none of them itself.
type Listener struct {
	inner   net.Listener
	conns   chan net.Conn
	failure chan failure    // holds the latest, until Accept takes it
	taken   chan struct{}   // Accept has taken a failure
	calls   atomic.Uint64   // how often Accept has been called
	ctx     context.Context // its cause is what Accept returns from then on
	stop    context.CancelCauseFunc
}

type failure struct {
	err   error
	calls uint64 // Listener.calls when inner was asked
}

// NewListener returns a Listener on inner.
func NewListener(inner net.Listener) *Listener {
	l := &Listener{inner: inner, conns: make(chan net.Conn), failure: make(chan failure, 1), taken: make(chan struct{}, 1)}
	l.ctx, l.stop = context.WithCancelCause(context.Background())
	return l
}

// Context ends when the listener is stopped or closed.
func (l *Listener) Context() context.Context { return l.ctx }

// Stop makes every Accept fail with err. It leaves inner open.
func (l *Listener) Stop(err error) { l.stop(err) }

// Addr returns the address of inner.
func (l *Listener) Addr() net.Addr { return l.inner.Addr() }

// Accept returns what has been offered for longest.
func (l *Listener) Accept() (net.Conn, error) {
	for call := l.calls.Add(1); l.ctx.Err() == nil; {
		select {
		case conn := <-l.conns:
			return conn, nil
		case f := <-l.failure:
			select {
			case l.taken <- struct{}{}:
			default:
			}
			// A timeout from before this call may be of a deadline that has since
			// been moved. If it has not, inner will time out again.
			if f.calls >= call || !IsDeadline(f.err) {
				return nil, f.err
			}
		case <-l.ctx.Done():
		}
	}
	return nil, context.Cause(l.ctx)
}

// Close stops the listener and closes inner, for which it waits four seconds at most.
func (l *Listener) Close() error {
	l.stop(net.ErrClosed)
	var err error
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		err = l.inner.Close()
	}()
	if !Await(closed, listenerCloseLimit) {
		return errListenerBlocked
	}
	return err
}

// Next returns the next connection of inner, or nil once the listener has stopped.
// An error of inner goes to an Accept call, unless handle, which may be nil,
// reports that it has dealt with it. Next does not wait long for that call, since a
// program may have all the connections that it wants, while resume needs more.
func (l *Listener) Next(handle func(error) bool) net.Conn {
	for l.ctx.Err() == nil {
		calls := l.calls.Load()
		switch conn, err := l.inner.Accept(); {
		case err == nil:
			return conn
		case errors.Is(err, net.ErrClosed):
			l.stop(err)
		case handle == nil || !handle(err):
			l.report(failure{err, calls})
			select {
			case <-l.taken:
			case <-time.After(failurePause):
			case <-l.ctx.Done():
			}
		}
	}
	return nil
}

// Offer waits for an Accept call to return conn. It reports false if the listener
// stops, or ctx ends, first.
func (l *Listener) Offer(ctx context.Context, conn net.Conn) bool {
	select {
	case l.conns <- conn:
		return true
	case <-l.ctx.Done():
	case <-ctx.Done():
	}
	return false
}

// Report leaves err, which is no timeout, for the next Accept call.
func (l *Listener) Report(err error) { l.report(failure{err: err}) }

func (l *Listener) report(f failure) {
	for {
		select {
		case l.failure <- f:
			return
		case <-l.failure:
		}
	}
}
