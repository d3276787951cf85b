package mux

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/timing"
)

// A Stream is one conversation within a [Session]. It implements [net.Conn],
// and its methods may be called concurrently.
type Stream struct {
	session *Session
	id      uint32
	mover   *mover // nil unless a Dialer has opened it; set before its user has it

	sent, received atomic.Uint64 // see BytesSent

	// The session's lock guards the rest.
	inner        *yamuxStream // nil until attached, and once released
	acknowledged bool         // the peer has answered our SYN, or sent the SYN
	answered     bool         // the peer has sent data or credit, so its application has the stream
	movable      bool         // it was refused, and another session may take it
	kept         sentSoFar    // for mover, until it is answered
	released     bool         // the session has forgotten the stream
	closed       bool         // by Close or Reset
	peerErr      error        // ErrReset or ErrRefused
	ctx          context.Context
	cancel       context.CancelCauseFunc

	readable timing.Waiter
	window   window
	buffered int // in yamux's buffer, and not claimed by a Read
	claimed  int // being copied out by a Read
	gotFIN   bool
	sink     *socketSink // if not nil, a WriteTo is waiting; see deliverDirect
	active   bool        // data has come since the last trimBuffer

	writable     timing.Waiter
	credit       int64  // what the peer lets us send
	sentDirect   int64  // credit spent by sendDirect, of which yamux knows nothing
	writing      bool   // a Write is under way
	short        bool   // the last Write stopped before its end
	rationed     bool   // it holds one of the session's rations
	queuedToSend bool   // in the session's outbound.waiting
	batch        uint64 // the last batch that had our data
	inYamux      int    // given to yamux by the Write under way, and not yet framed
	sentRST      bool
	sentFIN      bool
}

// newStream registers a stream, which the caller has counted. s.mu is held.
func (s *Session) newStream(id uint32) *Stream {
	st := &Stream{session: s, id: id, acknowledged: !s.isOurs(id), window: newWindow(), credit: initialWindow}
	st.readable.Init(&s.mu)
	st.writable.Init(&s.mu)
	s.streams[id] = st
	return st
}

func (st *Stream) attach(inner *yamuxStream) {
	st.inner = inner
	st.releaseIfOver() // a refusal can be quicker than Open
}

// Session returns the session that carries the stream. For a [Dialer]'s stream, that
// may change until the peer has answered.
func (st *Stream) Session() *Session { return st.current().session }

// BytesSent counts the data that Write and ReadFrom have taken, also while one of
// them is under way.
func (st *Stream) BytesSent() uint64 { return st.current().sent.Load() }

// BytesReceived is like BytesSent, for the data that Read and WriteTo have given.
func (st *Stream) BytesReceived() uint64 { return st.current().received.Load() }

// ConnectionState describes the channel beneath the session. It is the zero value
// if there is none; [channel.StateOf] reports that as false.
func (st *Stream) ConnectionState() channel.ConnectionState {
	state, _ := channel.StateOf(st.Session().conn)
	return state
}

// LocalAddr returns the local address of the session's connection.
func (st *Stream) LocalAddr() net.Addr { return st.Session().conn.LocalAddr() }

// RemoteAddr returns the remote address of the session's connection.
func (st *Stream) RemoteAddr() net.Addr { return st.Session().conn.RemoteAddr() }

// SetDeadline sets the read and the write deadline. An expired deadline fails
// calls with [os.ErrDeadlineExceeded], and does the stream no harm.
func (st *Stream) SetDeadline(t time.Time) error { return st.setDeadline(t, reading|writing) }

// SetReadDeadline sets the deadline for Read.
func (st *Stream) SetReadDeadline(t time.Time) error { return st.setDeadline(t, reading) }

// SetWriteDeadline sets the deadline for Write.
func (st *Stream) SetWriteDeadline(t time.Time) error { return st.setDeadline(t, writing) }

func (st *Stream) setDeadline(t time.Time, which directions) error {
	if st.mover != nil {
		st = st.mover.setDeadline(t, which)
	}
	st.session.mu.Lock()
	defer st.session.mu.Unlock()
	if st.unreadable() {
		return net.ErrClosed
	}
	which.setDeadline(t, &st.readable, &st.writable)
	return nil
}

type directions uint8

const (
	reading directions = 1 << iota
	writing
)

func (d directions) setDeadline(t time.Time, readable, writable *timing.Waiter) {
	if d&reading != 0 {
		readable.SetDeadline(t)
	}
	if d&writing != 0 {
		writable.SetDeadline(t)
	}
}

// Context returns a context that ends when the stream can no longer be written
// for a reason other than CloseWrite: it was closed here, the peer reset it, or
// the session ended. [context.Cause] says which. Data that had arrived can
// still be read.
func (st *Stream) Context() context.Context {
	if st.mover != nil {
		return st.mover.ctx
	}
	st.session.mu.Lock()
	defer st.session.mu.Unlock()
	if st.ctx == nil {
		st.ctx, st.cancel = context.WithCancelCause(context.Background())
		if err := st.broken(); err != nil {
			st.cancel(err)
		}
	}
	return st.ctx
}

// closedHere reports whether the user has given the stream up, by itself or
// with its session.
func (st *Stream) closedHere() bool {
	return st.closed || st.session.closed && !st.released
}

// unreadable reports whether the user has given up the data that has arrived.
// Closing the session does that only to a stream that it cuts off. An accept loop
// closes a session that the peer has left, while its handlers are still reading.
func (st *Stream) unreadable() bool {
	return st.closed || st.closedHere() && !st.gotFIN && st.peerErr == nil && !errors.Is(st.session.err, ErrLinkLost)
}

// broken returns what has ended the stream, if anything has. The close that Shutdown
// makes after a lost link does not hide that cause.
func (st *Stream) broken() error {
	switch {
	case st.closed, st.closedHere() && !st.session.lostInShutdown:
		return net.ErrClosed
	case st.peerErr != nil:
		return st.peerErr
	case st.released:
		return nil // it finished, whatever has become of the session since
	}
	return st.session.err
}

// interrupt tells everything that waits on the stream that it is broken.
func (st *Stream) interrupt(cause error) {
	st.readable.Stop()
	st.writable.Stop()
	if st.cancel != nil {
		st.cancel(cause)
	}
	if st.mover != nil {
		st.mover.interrupted(st, cause)
	}
}
