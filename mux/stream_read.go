package mux

import (
	"io"
	"net"
	"os"

	"github.com/keyaknet/keyaknet/internal/bufpool"
)

// Read reads what the peer wrote. After all that has arrived, it returns
// [io.EOF] if the peer finished the stream, and else the reason why not.
func (st *Stream) Read(p []byte) (int, error) {
	s := st.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(p) == 0 && !st.closedHere() {
		return 0, nil
	}
	if err := st.awaitData(); err != nil {
		return 0, err
	}
	n, inner := min(len(p), st.buffered), st.inner
	st.buffered -= n
	st.claimed += n

	s.mu.Unlock()
	_, err := io.ReadFull(inner, p[:n])
	s.mu.Lock()

	st.claimed -= n
	if err != nil {
		return 0, net.ErrClosed // only a Close meanwhile makes yamux drop the bytes
	}
	if !st.gotFIN && st.broken() == nil {
		if credit := st.window.consumed(s, n, st.buffered == 0); credit > 0 {
			s.out.answer(header{kind: typeWindowUpdate, stream: st.id, length: uint32(credit)})
		}
	}
	if st.window.peak > st.window.size {
		st.freeBuffer()
	}
	st.releaseIfOver()
	return n, nil
}

// WriteTo copies to w until the peer finishes. It holds no buffer while it waits.
func (st *Stream) WriteTo(w io.Writer) (int64, error) {
	return bufpool.Drain(w, st, func() (int, error) {
		st.session.mu.Lock()
		defer st.session.mu.Unlock()
		err := st.awaitData()
		return st.buffered, err
	})
}

func (st *Stream) awaitData() error {
	for ; ; st.readable.wait() {
		switch {
		case st.closedHere():
			return net.ErrClosed
		case st.readable.expired():
			return os.ErrDeadlineExceeded
		case st.buffered > 0:
			return nil
		case st.gotFIN:
			return io.EOF
		}
		if err := st.broken(); err != nil {
			return err
		}
	}
}

// gotData announces n bytes that yamux has buffered.
func (st *Stream) gotData(n int) {
	if st.released {
		st.session.out.refuse(st.id) // closed while they were on their way
		return
	}
	st.buffered += n
	st.window.peak = max(st.window.peak, st.buffered+st.claimed)
	st.active = true
	st.readable.wake()
}

// freeBuffer drops yamux's receive buffer, if it is empty.
func (st *Stream) freeBuffer() {
	if st.window.peak > 0 && st.inner != nil && st.buffered+st.claimed == 0 && st.session.in.handedTo != st {
		st.inner.Shrink()
		st.window.peak = 0
		st.window.charge(st.session)
	}
}

// freeIfIdle frees the buffer if no data has come since the last call.
func (st *Stream) freeIfIdle() {
	if !st.active {
		st.freeBuffer()
	}
	st.active = false
}
