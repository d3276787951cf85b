package mux

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/timing"
)

// maxMoves bounds how often one stream is sent again.
const maxMoves = 32

// A mover belongs to a Dialer's stream. If the peer refuses that, the mover opens another
// and sends the same bytes on it. The user keeps the first Stream, whose methods then lead
// to the latest. A stream keeps its bytes until the peer has answered, which is for one
// window at most.
type mover struct {
	open   func(context.Context) (*Stream, error)
	ctx    context.Context // see Stream.Context
	cancel context.CancelCauseFunc

	mu                 sync.Mutex // guards the rest; taken after a session's
	current            *Stream
	moving             bool // current has been refused
	moves              int
	err                error // why current could not be replaced
	writing            bool  // a Write is under way, which may span two streams
	short              bool  // one has given up while the stream was moving
	readable, writable timing.Waiter
}

// sentSoFar is what a refused stream passes on to the next.
type sentSoFar struct {
	data            []byte
	finished, short bool
}

func newMover(open func(context.Context) (*Stream, error)) *mover {
	m := &mover{open: open}
	m.ctx, m.cancel = context.WithCancelCause(context.Background())
	m.readable.Init(&m.mu)
	m.writable.Init(&m.mu)
	return m
}

// current returns the stream that has taken the place of st, or else st.
func (st *Stream) current() *Stream {
	m := st.mover
	if m == nil {
		return st
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current
}

// keep is told of the data that st has sent. The session's lock is held.
func (st *Stream) keep(data []byte) {
	if st.mover != nil && !st.answered {
		st.kept.data = append(st.kept.data, data...)
	}
}

// adopt makes st, on which sent has been written, the current stream. It reports false
// if the user has closed the stream meanwhile.
func (m *mover) adopt(st *Stream, sent sentSoFar) bool {
	st.session.mu.Lock()
	defer st.session.mu.Unlock()
	m.mu.Lock()
	if m.ctx.Err() != nil {
		m.mu.Unlock()
		return false
	}
	if st.mover, st.short = m, sent.short || m.short; !st.answered {
		st.kept = sent
	}
	st.readable.SetDeadline(m.readable.Deadline())
	st.writable.SetDeadline(m.writable.Deadline())
	m.current, m.moving, m.short = st, false, false
	m.wake()
	m.mu.Unlock()
	if err := st.broken(); err != nil {
		m.interrupted(st, err)
	}
	return true
}

func (m *mover) wake() {
	m.readable.Stop()
	m.writable.Stop()
}

// interrupted is told what has broken st. Its session's lock is held.
func (m *mover) interrupted(st *Stream, cause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case st != m.current || m.moving || m.ctx.Err() != nil:
	case st.movable && m.moves < maxMoves:
		m.moving = true
		m.moves++
		go m.move(st)
	default:
		m.cancel(cause)
	}
}

func (m *mover) move(refused *Stream) {
	refused.session.mu.Lock()
	for refused.writing {
		refused.writable.WaitForWake()
	}
	sent := sentSoFar{refused.kept.data, refused.kept.finished || refused.sentFIN, refused.short}
	refused.kept = sentSoFar{}
	refused.session.mu.Unlock()

	st, err := m.open(m.ctx)
	if err != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.moving, m.err = false, fmt.Errorf("%w, and no other session took it: %w", ErrRefused, netconn.Final(err))
		m.cancel(m.err)
		m.wake()
		return
	}
	stop := context.AfterFunc(m.ctx, func() { _ = st.close(true) })
	// If either fails, st is broken, and adopt deals with that.
	if _, err := st.writeAll(sent.data, false, nil); err == nil && sent.finished {
		_ = st.closeWrite()
	}
	if stop() && !m.adopt(st, sent) {
		_ = st.close(true)
	}
}

// do runs op on the current stream, and again on the next if that one is refused. It waits
// for a move under the deadline of w.
func (m *mover) do(w *timing.Waiter, op func(*Stream) error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.doLocked(w, op)
}

// doLocked releases m.mu only while it waits, or op runs.
func (m *mover) doLocked(w *timing.Waiter, op func(*Stream) error) error {
	for {
		switch {
		case m.err != nil || m.moving && m.ctx.Err() != nil:
			return context.Cause(m.ctx)
		case m.moving && w.Expired():
			return os.ErrDeadlineExceeded
		case m.moving:
			w.Wait()
			continue
		}
		st := m.current
		m.mu.Unlock()
		err := op(st)
		m.mu.Lock()
		if !errors.Is(err, ErrRefused) || st == m.current && !m.moving && m.err == nil {
			return err
		}
	}
}

func (m *mover) write(p []byte, direct bool, loan rawsock.Loan) (n int, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for m.writing && !m.writable.Expired() {
		m.writable.Wait()
	}
	if m.writing {
		return 0, os.ErrDeadlineExceeded
	}
	m.writing = true
	err = m.doLocked(&m.writable, func(st *Stream) error {
		written, err := st.writeAll(p[n:], direct, loan)
		n += written
		return err
	})
	m.writing, m.short = false, m.short || m.moving && n < len(p)
	m.writable.Wake()
	return n, err
}

func (m *mover) closeWrite() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for m.writing {
		m.writable.WaitForWake()
	}
	return m.doLocked(&m.writable, (*Stream).closeWrite)
}

// close ends a move too: what its user has given up is not sent again.
func (m *mover) close(abort bool) error {
	m.mu.Lock()
	m.cancel(net.ErrClosed)
	m.err = nil
	m.wake()
	st := m.current
	m.mu.Unlock()
	return st.close(abort)
}

// setDeadline is for the directions in which. It returns the stream that must be told too.
func (m *mover) setDeadline(t time.Time, which directions) *Stream {
	m.mu.Lock()
	defer m.mu.Unlock()
	which.setDeadline(t, &m.readable, &m.writable)
	return m.current
}
