package mux

import (
	"io"
	"net"
	"os"
)

// Read reads what the peer wrote. After all that has arrived, it returns
// [io.EOF] if the peer finished the stream, and else the reason why not. Once a
// [channel.PeerList] has removed the peer, it fails at once.
func (st *Stream) Read(p []byte) (n int, err error) {
	if st.mover == nil {
		return st.read(p)
	}
	err = st.mover.do(&st.mover.readable, func(st *Stream) (err error) {
		n, err = st.read(p)
		return err
	})
	return n, err
}

func (st *Stream) read(p []byte) (int, error) {
	s := st.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(p) == 0 && !st.unreadable() {
		return 0, nil
	}
	if err := st.awaitData(); err != nil {
		return 0, err
	}
	n := min(len(p), st.buffered)
	st.buffered -= n
	st.claimed += n
	err := st.readFromYamux(p[:n])
	st.claimed -= n
	if err != nil {
		return 0, err
	}
	st.received.Add(uint64(n))
	st.giveCredit(n)
	if st.window.oversized {
		st.freeBuffer()
	}
	st.releaseIfOver()
	return n, nil
}

// giveCredit accounts for n bytes that the application has taken.
func (st *Stream) giveCredit(n int) {
	if st.gotFIN || st.broken() != nil {
		return
	}
	if credit := st.window.consumed(st.session, n, st.buffered == 0); credit > 0 {
		st.session.out.answer(header{kind: typeWindowUpdate, stream: st.id, length: uint32(credit)})
	}
}

func (st *Stream) awaitData() error {
	for ; ; st.readable.Wait() {
		if ready, err := st.pollData(); ready {
			return err
		}
	}
}

// pollData reports whether a Read would return at once, and with which error.
func (st *Stream) pollData() (ready bool, err error) {
	switch {
	case st.unreadable():
		return true, net.ErrClosed
	case !st.released && st.session.revocation() != nil:
		return true, st.session.revoked
	case st.buffered == 0 && !st.gotFIN && st.broken() != nil:
		return true, st.broken()
	case st.readable.Expired():
		return true, os.ErrDeadlineExceeded
	case st.buffered > 0:
		return true, nil
	case st.gotFIN:
		return true, io.EOF
	}
	return false, nil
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
	st.readable.Wake()
}

// freeBuffer drops yamux's receive buffer, if it is empty.
func (st *Stream) freeBuffer() {
	if st.window.peak > 0 && st.inner != nil && st.buffered+st.claimed == 0 && st.session.in.handed.stream != st {
		st.freeYamuxBuffer()
		st.window.peak, st.window.oversized = 0, false
		st.window.charge(st.session)
	}
}

// trimBuffer frees the buffer if no data has come since the last call, and marks it if
// the window has shrunk beneath it. Freeing it at each shrinking would cost a
// busy stream more than all its copying.
func (st *Stream) trimBuffer() {
	st.window.oversized = st.window.peak > st.window.size
	if !st.active {
		st.freeBuffer()
	}
	st.active = false
}
