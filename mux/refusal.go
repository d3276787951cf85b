package mux

import (
	"context"
	"time"
)

// A stream is refused only if no handler has seen it, so that it is safe to send again.
// The peer shows that in one of three ways: it resets the stream without having
// acknowledged it, it resets it with codeNotAccepted, or it says Go Away and closes in
// good order without having acknowledged it.

// codeNotAccepted is the length of a reset for a stream that waited for Accept in vain.
// yamux ignores that length, and libp2p has codes of its own there.
const codeNotAccepted = 0x6b6e0001

// peerLimitLasts is for how long a refusal shows that the peer has no room.
const peerLimitLasts = 10 * time.Second

// A peerLimit is how many streams of ours were open when the peer last refused one more.
type peerLimit struct {
	streams int
	learnt  time.Time
}

// peerIsFull reports whether another stream would probably be refused. s.mu is held, as it
// is for the next three.
func (s *Session) peerIsFull() bool {
	return s.peerLimit.streams > 0 && s.ours >= s.peerLimit.streams && time.Since(s.peerLimit.learnt) < peerLimitLasts
}

// gotRefusal ends a stream that the peer did not take.
func (st *Stream) gotRefusal() {
	s := st.session
	if !s.peerLeaving {
		s.peerLimit = peerLimit{s.ours - 1, time.Now()}
	}
	// A peer that takes not even one stream would take none on another session.
	st.peerErr, st.movable = ErrRefused, s.peerLeaving || s.ours > 1
	st.interrupt(ErrRefused)
}

// gotLastFrame is called when the peer has closed in good order. Stock yamux may serve a
// stream that we have finished without acknowledging it, so that one stays in doubt.
func (s *Session) gotLastFrame() {
	for _, st := range s.streams {
		if s.peerLeaving && s.err == nil && !st.acknowledged && !st.sentFIN && st.peerErr == nil {
			st.gotRefusal()
			st.releaseIfOver()
		}
	}
}

// refuse ends a stream of the peer's that no Accept has returned, or ever will.
func (st *Stream) refuse() {
	s := st.session
	s.goAway() // first, so that the peer looks for another session
	if st.closed = true; st.released {
		return
	}
	if st.peerErr == nil && s.err == nil {
		s.out.put(header{kind: typeWindowUpdate, flags: flagRST, stream: st.id, length: codeNotAccepted}, nil)
	}
	st.release()
}

// announceLeaving says Go Away. A server then waits a little for the client to have heard
// it, so that each stream that crosses it gets its refusal before the session closes.
func (s *Session) announceLeaving(ctx context.Context) {
	s.mu.Lock()
	s.goAway()
	limit := time.Second + 2*s.roundTrips.latest
	s.mu.Unlock()
	if !s.isClient && !s.resumable.Status().Away() {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		_, _ = s.Ping(ctx)
	}
}
