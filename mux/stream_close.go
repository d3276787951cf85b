package mux

import "net"

// CloseWrite tells the peer that we have finished writing: it reads [io.EOF]
// after the data. Reading goes on, with no time limit. A Write that is under
// way ends first; if the last one did not get to its end, CloseWrite fails.
func (st *Stream) CloseWrite() error {
	if st.mover != nil {
		return st.mover.closeWrite()
	}
	return st.closeWrite()
}

func (st *Stream) closeWrite() error {
	st.session.mu.Lock()
	defer st.session.mu.Unlock()
	for st.writing && st.broken() == nil {
		st.writable.WaitForWake()
	}
	if st.sentFIN && !st.closedHere() {
		return nil
	}
	if err := st.broken(); err != nil {
		return err
	}
	if st.short {
		return errUnfinished
	}
	st.sendFIN()
	st.releaseIfOver()
	return nil
}

func (st *Stream) sendFIN() {
	st.sentFIN, st.session.out.queuedFIN = true, true
	st.session.out.put(signal(st.id, flagFIN), nil)
}

// Close finishes the stream without waiting. The peer reads what was written
// and then [io.EOF], and if it writes on, it gets [ErrReset]. Blocked calls
// return at once with [net.ErrClosed].
//
// If the last Write did not get to its end, because of this Close or of a
// deadline, the stream is unfinished, and Close acts as Reset.
func (st *Stream) Close() error { return st.giveUp(false) }

// Reset aborts the stream. The peer's writes fail with [ErrReset], and so do
// its reads after the data that was written, unless CloseWrite had declared
// that data complete.
func (st *Stream) Reset() error { return st.giveUp(true) }

func (st *Stream) giveUp(abort bool) error {
	if st.mover != nil {
		return st.mover.close(abort)
	}
	return st.close(abort)
}

func (st *Stream) close(abort bool) error {
	s := st.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if st.closed {
		return net.ErrClosed
	}
	st.closed = true
	st.interrupt(net.ErrClosed)
	for st.writing { // its last frame must go first; yamux never holds one for long
		st.writable.WaitForWake()
	}
	if st.released {
		return nil
	}
	if st.peerErr == nil && s.err == nil {
		if !st.sentFIN && !abort && !st.short {
			st.sendFIN()
		}
		// A peer whose data lies unread, or is in deliverDirect, may be waiting
		// for credit. One that writes later gets its reset then.
		if !st.sentFIN || !st.gotFIN && (abort || st.buffered+st.claimed > 0 || st.window.open == 0) {
			st.sentRST = true
			s.out.put(signal(st.id, flagRST), nil)
		}
	}
	st.release()
	return nil
}

// gotEnd acts on the FIN and RST flags of a frame, and on the code of a reset.
func (st *Stream) gotEnd(flags frameFlags, code uint32) {
	if flags&flagFIN != 0 {
		st.gotFIN = true
		st.gotAnswer()
		st.readable.Wake()
	}
	switch {
	case flags&flagRST == 0:
	case !st.acknowledged || code == codeNotAccepted && !st.answered && st.session.isOurs(st.id):
		st.gotRefusal()
	default:
		st.peerErr = ErrReset
		st.interrupt(ErrReset)
	}
	st.releaseIfOver()
}

func (st *Stream) gotAnswer() { st.answered, st.kept = true, sentSoFar{} }

// releaseIfOver frees what the stream no longer needs, without waiting for Close.
func (st *Stream) releaseIfOver() {
	reset := st.peerErr != nil
	if st.inner == nil || !st.gotFIN && !reset || st.buffered+st.claimed > 0 {
		return
	}
	st.freeBuffer()
	st.window.retire(st.session)
	// A Write that is inside yamux holds a promise to the session; it is kept
	// only while yamux knows the stream.
	if (st.sentFIN || reset) && !st.writing {
		st.release()
	}
}

func (st *Stream) release() {
	s := st.session
	st.released, st.inner = true, nil
	st.window.retire(s)
	delete(s.streams, st.id)
	if s.isOurs(st.id) {
		s.ours--
	} else {
		s.theirs--
	}
	if !isClosed(s.disconnected) {
		s.released = append(s.released, st)
	}
	if s.leaving {
		s.changed.Broadcast()
	}
}
