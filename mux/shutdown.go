package mux

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/internal/netconn"
)

const (
	// Close gives up on a peer that is silent for lingerChecks checks in a row,
	// and on any peer after closeLimit.
	lingerCheck  = time.Second
	lingerChecks = 4
	closeLimit   = 30 * time.Second

	// connCloseLimit is how long a connection may take to close in good order.
	connCloseLimit = 4 * time.Second
)

var (
	errNotReading = fmt.Errorf("mux: closed before all data was sent, since the peer is not reading: %w", os.ErrDeadlineExceeded)
	errUnsent     = linkLost(errors.New("it ended before all data was sent"))
)

// Close ends the session and closes the connection. What has been written is
// sent first, and it is an error if that fails. Streams that are still open read
// an error at both ends; one that the peer had finished can still be read to its end.
//
// It returns when the peer has closed too, or has been silent for five seconds,
// and after 30 seconds at the latest, whatever the connection does. Over resume,
// silence does not count while the peer has yet to confirm a stream's data. To cut
// a session at once, call Shutdown with a context that has ended.
func (s *Session) Close() error {
	ctx, cancel := context.WithTimeoutCause(context.Background(), closeLimit, errNotReading)
	defer cancel()
	return s.close(ctx, false)
}

// Shutdown refuses new streams, tells the peer, waits until each open stream is
// closed or over, and closes the session. If ctx ends first, it cuts the
// session and returns the context's error. If a lost link or a Close cuts open
// streams meanwhile, it returns that error.
func (s *Session) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	closed := s.closed
	s.mu.Unlock()
	if closed {
		return net.ErrClosed
	}
	s.announceLeaving(ctx)
	s.mu.Lock()
	err := s.await(ctx, func() bool { return s.ours+s.theirs == 0 || s.err != nil })
	if err == nil && s.anyUnfinished() {
		err, s.lostInShutdown = s.err, errors.Is(s.err, ErrLinkLost)
	}
	if err == nil && s.err != nil {
		// The peer has left, and its data is still being read here.
		err = s.await(ctx, func() bool { return s.ours+s.theirs == 0 || s.closed })
	}
	s.mu.Unlock()
	// A server may well call Close as soon as its Accept fails.
	if closeErr := s.close(ctx, true); err == nil && !errors.Is(closeErr, net.ErrClosed) {
		err = closeErr
	}
	return err
}

func (s *Session) anyUnfinished() bool {
	for _, st := range s.streams {
		if !st.gotFIN || !st.sentFIN {
			return true
		}
	}
	return false
}

// goAway announces, once, that we take no more streams. s.mu is held.
func (s *Session) goAway() {
	if !s.leaving {
		s.leaving = true
		s.out.put(header{kind: typeGoAway, length: goAwayNormal}, nil)
		s.changed.Broadcast()
	}
}

// close waits out an outage for the streams' data and, if it is thorough, for their ends.
func (s *Session) close(ctx context.Context, thorough bool) error {
	s.mu.Lock()
	again, alive := s.closed, s.err == nil
	s.goAway()
	for _, st := range s.backlog {
		st.refuse()
	}
	s.closed, s.backlog = true, nil
	s.end(net.ErrClosed)
	s.changed.Broadcast()
	s.out.finish()
	s.mu.Unlock()
	s.sendQueue.Stop()

	cause := s.linger(ctx, thorough)
	if !thorough && ctx.Err() == nil && s.connMayHold(true) && !s.connMayHold(false) {
		s.disconnectInOrder(net.ErrClosed) // the connection goes on delivering the ends, as a socket would
	} else {
		s.disconnect(net.ErrClosed)
		select {
		case <-s.stopped:
		case <-ctx.Done():
			s.closer.Reset()
			netconn.Await(s.stopped, netconn.Grace)
		}
	}
	held := s.connMayHold(thorough)

	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case again:
		return net.ErrClosed
	case alive && (s.out.unsent > 0 || held && !s.orderly):
		return cause
	}
	return nil
}

// connMayHold reports whether the connection watches its link, and the peer may still lack
// data of a stream or, with ends, the end of one.
func (s *Session) connMayHold(ends bool) bool {
	if !s.connWatchesLink() {
		return false
	}
	sent := s.sent.Load() // first, or a write in between would pass for confirmed
	status := s.resumable.Status()
	s.mu.Lock()
	defer s.mu.Unlock()
	needed := s.out.dataEnd
	if ends {
		needed = max(needed, s.out.finEnd)
	}
	return s.out.unsent > 0 || ends && s.out.queuedFIN ||
		needed > 0 && (!status.Resumes || sent < needed+uint64(status.Unconfirmed))
}

// linger waits for the peer to close its end. Closing ours any sooner would let
// the peer's next frame draw a TCP reset, which destroys data still under way.
// It returns what to blame if there is data that was not sent.
func (s *Session) linger(ctx context.Context, thorough bool) error {
	check := time.NewTicker(lingerCheck)
	defer check.Stop()
	for watch := (silence{session: s}); ; {
		select {
		case <-s.disconnected:
			return errUnsent
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-check.C:
		}
		if quiet, _ := watch.check(s.connMayHold(thorough)); quiet == lingerChecks {
			return errNotReading
		}
	}
}

// end makes err the answer to all that waits, unless there is one. s.mu is held.
func (s *Session) end(err error) {
	if s.err != nil {
		return
	}
	s.err = err
	close(s.done)
	s.changed.Broadcast()
	for _, st := range s.streams {
		st.interrupt(err)
	}
	if !errors.Is(err, net.ErrClosed) {
		s.cfg.Logger.Debug("session ended", zap.Error(err))
	}
}

// disconnect ends the session, and has takeApart cut the connection.
func (s *Session) disconnect(err error) {
	revoked := s.revokesPeer(err)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err == nil && revoked {
		s.revoked = err
	}
	s.stopUsingConn(err, false)
}

// disconnectInOrder is disconnect for when one end has sent all that it will. The
// connection is closed, so that it delivers what it holds and the peer reads EOF.
func (s *Session) disconnectInOrder(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopUsingConn(err, true)
}

// stopUsingConn does the work of both. s.mu is held.
func (s *Session) stopUsingConn(err error, orderly bool) {
	s.end(err)
	if !isClosed(s.disconnected) {
		s.orderly = orderly
		close(s.disconnected)
		s.out.abandon()
		s.watch.timer.Stop()
		go s.takeApart()
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// takeApart closes the connection of a session that is disconnected, and ends its goroutines.
func (s *Session) takeApart() {
	defer close(s.stopped)
	s.sendQueue.Stop()

	if s.orderly { // it no longer changes
		_ = s.closer.Close(connCloseLimit)
	} else {
		s.closer.Reset()
	}
	// Each of these waits for a call on the connection, which may never return.
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		s.stopYamux()
		<-s.sendEnded
		_ = s.closer.Wait(netconn.Grace)
	}()
	netconn.Await(ended, netconn.Grace)
}
