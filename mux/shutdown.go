package mux

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"go.uber.org/zap"
)

const (
	// Close gives up on a peer that is silent for lingerChecks checks in a row,
	// and on any peer after closeLimit.
	lingerCheck  = time.Second
	lingerChecks = 4
	closeLimit   = 30 * time.Second
)

var (
	errNotReading = fmt.Errorf("mux: closed before all data was sent, since the peer is not reading: %w", os.ErrDeadlineExceeded)
	errUnsent     = linkLost(errors.New("it ended before all data was sent"))
)

// Close ends the session and closes the connection. What has been written is
// sent first, and it is an error if that fails. Streams that are still open read
// an error at both ends.
//
// It returns when the peer has closed too, or has been silent for five seconds,
// and after 30 seconds at the latest. To cut a session at once, close its
// connection.
func (s *Session) Close() error {
	ctx, cancel := context.WithTimeoutCause(context.Background(), closeLimit, errNotReading)
	defer cancel()
	return s.close(ctx)
}

// Shutdown refuses new streams, tells the peer, waits until each open stream is
// closed or over, and closes the session. If ctx ends first, it cuts the
// session and returns the context's error. If a lost link or a Close cuts open
// streams meanwhile, it returns that error.
func (s *Session) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return net.ErrClosed
	}
	s.goAway()
	err := s.await(ctx, func() bool { return s.ours+s.theirs == 0 || s.err != nil })
	if err == nil && s.anyUnfinished() {
		err = s.err
	}
	if err == nil && s.err != nil {
		// The peer has left, and its data is still being read here.
		err = s.await(ctx, func() bool { return s.ours+s.theirs == 0 || s.closed })
	}
	s.mu.Unlock()
	// A server may well call Close as soon as its Accept fails.
	if closeErr := s.close(ctx); err == nil && !errors.Is(closeErr, net.ErrClosed) {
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

func (s *Session) close(ctx context.Context) error {
	s.mu.Lock()
	again, alive := s.closed, s.err == nil
	s.goAway()
	s.closed = true
	s.end(net.ErrClosed)
	s.changed.Broadcast()
	s.out.finish()
	s.mu.Unlock()

	ifUnsent := s.linger(ctx)
	s.disconnect(net.ErrClosed)
	<-s.stopped

	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case again:
		return net.ErrClosed
	case alive && s.out.unsent > 0:
		return ifUnsent
	}
	return nil
}

// linger waits for the peer to close its end. Closing ours any sooner would let
// the peer's next frame draw a TCP reset, which destroys data still under way.
// It returns what to blame if there is data that was not sent.
func (s *Session) linger(ctx context.Context) error {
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
		if watch.check() == lingerChecks {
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

// disconnect ends the session, and has supervise close the connection.
func (s *Session) disconnect(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.end(err)
	if !isClosed(s.disconnected) {
		close(s.disconnected)
		s.out.abandon()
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

// supervise runs for the life of the session, and then takes it apart.
func (s *Session) supervise() {
	defer close(s.stopped)
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		s.sendLoop()
	}()
	s.watchLink()

	// The deadline keeps a secure connection from waiting to say goodbye.
	_ = s.conn.SetDeadline(time.Unix(1, 0))
	s.conn.Close()
	_ = s.yamux.Close()
	<-sent
}
