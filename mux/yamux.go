package mux

import (
	"errors"
	"io"
	"math"
	"time"

	"github.com/hashicorp/yamux"
)

// yamuxConfig turns off yamux's timers, and opens its windows so wide that ours
// are the only ones that count.
func yamuxConfig() *yamux.Config {
	const never = time.Duration(math.MaxInt64)
	return &yamux.Config{
		AcceptBacklog:          maxUnacknowledged,
		KeepAliveInterval:      never,
		ConnectionWriteTimeout: never,
		MaxStreamWindowSize:    4 * largestWindow,
		LogOutput:              io.Discard,
	}
}

// A yamuxConn is the connection as yamux sees it.
type yamuxConn struct {
	io.Reader
	session *Session
	data    header // if its length is not zero, the next Write is its body
}

// Close matters only if yamux gives up by itself.
func (l *yamuxConn) Close() error {
	l.session.disconnect(linkLost(errors.New("yamux stopped")))
	return nil
}

// Write takes frames from yamux, which writes a header and its body separately.
func (l *yamuxConn) Write(p []byte) (int, error) {
	s, h := l.session, l.data
	if h.length == 0 {
		var err error
		if h, err = parseHeader(p); err != nil {
			return 0, err
		}
		if h.kind == typeData {
			l.data = h
			return len(p), nil
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case h.kind == typeData:
		l.data = header{}
		s.out.promised -= len(p)
		s.out.queued += len(p)
		s.out.put(h, p)
	case h.kind != typeWindowUpdate:
		s.out.put(h, nil)
	case h.flags != 0:
		if h.flags&flagSYN != 0 {
			s.newStream(h.stream) // before any answer can arrive
		}
		s.out.put(signal(h.stream, h.flags), nil) // without yamux's credit
	}
	return len(p), nil
}

func (in *inbound) Read(p []byte) (int, error) {
	if len(in.head)+len(in.body) == 0 {
		if err := in.advance(); err != nil {
			in.session.disconnect(linkLost(err))
			in.borrowed.Release()
			in.raw, in.borrowed = nil, nil
			return 0, err
		}
	}
	n := copy(p, in.head)
	in.head = in.head[n:]
	// A long body skips yamux's read buffer if it comes in a call of its own.
	if n == 0 || len(in.body) <= len(p)-n {
		m := copy(p[n:], in.body)
		n, in.body = n+m, in.body[m:]
	}
	return n, nil
}

// forgetOne makes yamux drop a released stream. Its only way to do that is on a
// reset from the peer, and only an ACK frees its place among the unanswered.
func (in *inbound) forgetOne() {
	s := in.session
	last := len(s.released) - 1
	st := s.released[last]
	s.released[last] = nil
	s.released = s.released[:last]
	flags := flagRST
	if !st.acknowledged {
		flags |= flagACK
	}
	in.hand(st, signal(st.id, flags), nil)
}

func (in *inbound) hand(st *Stream, h header, body []byte) {
	in.handedTo, in.handed = st, h
	in.head, in.body = h.appendTo(in.scratch[:0]), body
}

// commit acts on the frame that yamux has just dealt with.
func (in *inbound) commit() error {
	s, st, h := in.session, in.handedTo, in.handed
	in.handedTo = nil
	switch {
	case st == nil:
	case h.take(flagSYN):
		s.mu.Unlock()
		inner, err := s.yamux.AcceptStream() // it is there, so this does not wait
		s.mu.Lock()
		if err != nil {
			return err
		}
		st.attach(inner)
		s.backlog = append(s.backlog, st)
		s.changed.Broadcast()
	case h.take(flagACK):
		st.acknowledged = true
		if s.unacknowledged--; s.unacknowledged == maxUnacknowledged-1 {
			s.changed.Broadcast()
		}
	case h.kind == typeData:
		st.gotData(int(h.length))
	case h.length > 0:
		st.gotCredit(h.length)
	}
	return nil
}
