package mux

import (
	"io"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// The receiving shortcut. While a WriteTo to a bare socket waits and the stream
// holds no data, the session's receiving goroutine writes what arrives straight to
// that socket. That saves two copies and waking a goroutine. What the socket cannot
// take at once goes the ordinary way, through yamux's buffer and Read.
//
// The ordinary path enters it in one place: continueFrame calls deliverDirect.

// A socketSink is the destination of a waiting WriteTo. The session's lock guards it.
type socketSink struct {
	socket  *rawsock.Socket
	busy    bool // deliverDirect is writing, without the session's lock
	written int64
	err     error
}

// WriteTo copies to w until the peer finishes. It holds no buffer while it waits.
func (st *Stream) WriteTo(w io.Writer) (n int64, err error) {
	if st.mover == nil {
		return st.writeTo(w)
	}
	err = st.mover.do(&st.mover.readable, func(st *Stream) (err error) {
		n, err = st.writeTo(w)
		return err
	})
	return n, err
}

func (st *Stream) writeTo(w io.Writer) (int64, error) {
	var d socketSink
	d.socket, _ = w.(*rawsock.Socket)
	n, err := bufpool.CopyWhenReady(w, st, func() (int, error) {
		st.session.mu.Lock()
		defer st.session.mu.Unlock()
		st.offerSink(&d)
		err := st.awaitData()
		if err := st.withdrawSink(&d); err != nil {
			return 0, err
		}
		return st.buffered, err
	})
	return n + d.written, err
}

// offerSink lets deliverDirect write to d. The session's lock is held.
func (st *Stream) offerSink(d *socketSink) {
	if d.socket != nil && st.sink == nil {
		st.sink = d
	}
}

// withdrawSink ends the offer, and returns the error of any write to d. The
// session's lock is held, but may be released meanwhile.
func (st *Stream) withdrawSink(d *socketSink) error {
	if st.sink == d {
		st.sink = nil
	}
	for d.busy {
		st.readable.WaitForWake()
	}
	return d.err
}

// deliverDirect writes what it can of body to the stream's sink, and returns the rest.
// The session's lock is held, but released meanwhile.
func (st *Stream) deliverDirect(body []byte) (rest []byte) {
	d, s := st.sink, st.session
	if d == nil || d.err != nil || st.buffered+st.claimed > 0 {
		return body
	}
	d.busy = true
	s.mu.Unlock()
	n, err := d.socket.WriteNow(body)
	st.received.Add(uint64(n))
	s.mu.Lock()
	d.busy, d.written, d.err = false, d.written+int64(n), err
	if st.sink != d {
		st.readable.Wake()
	}
	if !st.released {
		st.giveCredit(n)
	}
	return body[n:] // never empty after an error, so WriteTo wakes for that too
}
