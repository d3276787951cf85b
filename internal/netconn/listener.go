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

// listenerCloseLimit is how long Close waits for the inner listener.
const listenerCloseLimit = 4 * time.Second

var errListenerBlocked = fmt.Errorf("keyaknet: the inner listener has not closed within %v: %w", listenerCloseLimit, os.ErrDeadlineExceeded)

// A Listener is what every layer's listener has in common. One goroutine takes
// connections from an inner listener with Next, others work on them, and Offer
// hands the results to Accept. It holds none of them itself.
type Listener struct {
	inner   net.Listener
	results chan acceptResult
	calls   atomic.Uint64   // how often Accept has been called
	ctx     context.Context // its cause is what Accept returns from then on
	stop    context.CancelCauseFunc
}

type acceptResult struct {
	conn  net.Conn
	err   error
	calls uint64 // Listener.calls when inner was asked
}

// NewListener returns a Listener on inner.
func NewListener(inner net.Listener) *Listener {
	l := &Listener{inner: inner, results: make(chan acceptResult)}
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
		case result := <-l.results:
			// A timeout from before this call may be of a deadline that has since
			// been moved. If it has not, inner will time out again.
			if result.calls >= call || !IsDeadline(result.err) {
				return result.conn, result.err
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
// reports that it has dealt with it.
func (l *Listener) Next(handle func(error) bool) net.Conn {
	for l.ctx.Err() == nil {
		calls := l.calls.Load()
		switch conn, err := l.inner.Accept(); {
		case err == nil:
			return conn
		case errors.Is(err, net.ErrClosed):
			l.stop(err)
		case handle == nil || !handle(err):
			l.offer(l.ctx, acceptResult{err: err, calls: calls})
		}
	}
	return nil
}

// Offer waits for an Accept call to return conn. It reports false if the listener
// stops, or ctx ends, first.
func (l *Listener) Offer(ctx context.Context, conn net.Conn) bool {
	return l.offer(ctx, acceptResult{conn: conn})
}

// OfferError is like Offer, for an error that is no timeout.
func (l *Listener) OfferError(ctx context.Context, err error) { l.offer(ctx, acceptResult{err: err}) }

func (l *Listener) offer(ctx context.Context, result acceptResult) bool {
	select {
	case l.results <- result:
		return true
	case <-l.ctx.Done():
	case <-ctx.Done():
	}
	return false
}
