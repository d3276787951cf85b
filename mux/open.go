package mux

import (
	"context"
	"errors"
	"net"
	"time"
)

// maxUnacknowledged caps the streams that we have opened and the peer has not
// answered. It is the backlog of stock yamux, which refuses any more.
const maxUnacknowledged = 256

// Open starts a stream. It does not wait for the peer's answer, so that the
// first data costs no round trip; a refusal is [ErrRefused] from Read or Write.
// ctx limits the wait when 256 streams are still unanswered, and has no effect
// on the stream.
//
// Each end can open about two billion streams. After that, Open returns
// [ErrGoingAway] and the session shuts down as by [Session.Shutdown].
func (s *Session) Open(ctx context.Context) (*Stream, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.await(ctx, func() bool { return s.unacknowledged < maxUnacknowledged || s.cannotOpen() != nil })
	if err == nil {
		err = s.cannotOpen()
	}
	if err != nil {
		return nil, err
	}
	s.ours++
	s.unacknowledged++
	st, err := s.openInYamux()
	if err != nil {
		s.ours--
		s.unacknowledged--
		s.changed.Broadcast()
	}
	if s.err != nil {
		return nil, s.err
	}
	if errors.Is(err, ErrGoingAway) && !s.leaving {
		s.goAway()
		s.startDraining()
		go s.drain()
	}
	return st, err
}

// DialContext is Open for clients that take a dial function, such as net/http's.
// It ignores network and addr. The connection is a [*Stream].
func (s *Session) DialContext(ctx context.Context, _, _ string) (net.Conn, error) {
	return asConn(s.Open(ctx))
}

func asConn(st *Stream, err error) (net.Conn, error) {
	if err != nil {
		return nil, err
	}
	return st, nil
}

// drain is Shutdown for a session whose user does not know of it. If the link is
// lost first, it leaves the session alone, so that the streams report that.
func (s *Session) drain() {
	s.announceLeaving(context.Background())
	s.mu.Lock()
	for s.ours+s.theirs > 0 && s.err == nil {
		s.changed.Wait()
	}
	alive := s.err == nil
	s.mu.Unlock()
	if alive {
		_ = s.close(context.Background(), true)
	}
}

func (s *Session) cannotOpen() error {
	switch {
	case s.err != nil:
		return s.err
	case s.leaving || isClosed(s.draining):
		return ErrGoingAway
	case s.ours >= s.cfg.MaxStreams:
		return ErrTooManyStreams
	}
	return nil
}

// startDraining says that new streams need another session. s.mu is held, as it is
// for the methods below.
func (s *Session) startDraining() {
	if !isClosed(s.draining) {
		close(s.draining)
		s.changed.Broadcast()
	}
}

// countAnswer frees a place among the unanswered streams.
func (s *Session) countAnswer() {
	if s.unacknowledged--; s.unacknowledged == maxUnacknowledged-1 {
		s.changed.Broadcast()
	}
}

// closedUnanswered deals with the place of a stream that was released before the
// peer answered it. One that we finished may still wait in the peer's backlog, so
// it keeps its place. Stock yamux never answers one that was reset.
func (s *Session) closedUnanswered(st *Stream) {
	if st.sentRST || st.peerErr != nil {
		s.countAnswer()
	} else {
		s.finishedUnanswered[st.id] = time.Now()
		s.noteUse()
	}
}

// gotLateAnswer takes note of a frame for a stream that is no longer open.
func (s *Session) gotLateAnswer(id uint32) {
	if _, ok := s.finishedUnanswered[id]; ok {
		delete(s.finishedUnanswered, id)
		s.countAnswer()
	}
}

// expireUnanswered stops waiting for answers after a LinkTimeout. Stock yamux sends
// no ACK once it has seen a stream's FIN, so it answers only if its application
// writes or closes.
func (s *Session) expireUnanswered() {
	for id, since := range s.finishedUnanswered {
		if time.Since(since) >= s.cfg.LinkTimeout {
			s.gotLateAnswer(id)
		}
	}
}
