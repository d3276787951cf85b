package mux

import (
	"cmp"
	"os"

	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// Write queues p for sending, as fast as the peer reads and the link carries.
// Concurrent Writes do not interleave. After a timeout, the first n bytes are
// on their way, and writing p[n:] continues the stream exactly.
func (st *Stream) Write(p []byte) (int, error) { return st.send(p, false, nil) }

// send is writeAll on whichever stream is in the place of st.
func (st *Stream) send(p []byte, direct bool, loan rawsock.Loan) (int, error) {
	if st.mover != nil {
		return st.mover.write(p, direct, loan)
	}
	return st.writeAll(p, direct, loan)
}

// writeAll takes the shortcut only with direct. loan is nil, or the buffer in which p lies.
func (st *Stream) writeAll(p []byte, direct bool, loan rawsock.Loan) (n int, err error) {
	st.session.mu.Lock()
	defer st.session.mu.Unlock()
	defer st.session.rations.giveBack(st)
	if !st.needsOnlyTheLink(len(p)) {
		st.session.rations.giveBack(st)
	}
	if err = st.awaitWriters(); err == nil {
		st.writing = true
		n, err = st.write(p, direct, loan)
		st.writing = false
		st.writable.Wake()
		st.releaseIfOver()
	}
	if len(p) > 0 {
		st.short = n < len(p)
	}
	return n, err
}

func (st *Stream) cannotWrite() error {
	switch err := st.broken(); {
	case err != nil:
		return err
	case st.sentFIN:
		return errWriteClosed
	case st.writable.Expired():
		return os.ErrDeadlineExceeded
	}
	return nil
}

// awaitWriters waits until no other Write is under way.
func (st *Stream) awaitWriters() error {
	for ; ; st.writable.Wait() {
		if err := st.cannotWrite(); err != nil || !st.writing {
			return err
		}
	}
}

func (st *Stream) write(p []byte, direct bool, loan rawsock.Loan) (n int, err error) {
	s := st.session
	defer s.out.withdraw(st)
	for n < len(p) {
		if err := st.cannotWrite(); err != nil {
			return n, err
		}
		s.noteUse()
		if direct {
			if size := st.sendDirect(p[n:], loan); size > 0 {
				st.keep(p[n : n+size])
				n += size
				st.sent.Add(uint64(size))
				continue
			}
			if err := st.cannotWrite(); err != nil { // sendDirect may have let go of the lock
				return n, err
			}
		}
		var size int
		if st.credit > 0 {
			size = s.out.admit(st, int(min(int64(len(p)-n), st.credit)))
		}
		if size == 0 {
			st.writable.Wait()
			continue
		}
		st.credit -= int64(size)
		if err := st.writeToYamux(p[n : n+size]); err != nil {
			return n, cmp.Or(st.peerErr, err)
		}
		st.keep(p[n : n+size])
		n += size
		st.sent.Add(uint64(size))
	}
	return n, nil
}

// gotCredit announces credit that yamux has taken note of.
func (st *Stream) gotCredit(n uint32) {
	if st.credit == 0 {
		st.writable.Wake()
	}
	st.credit += int64(n)
}
