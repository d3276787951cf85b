package mux

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/hashicorp/yamux"
)

// This file makes every call to yamux, and holds all that depends on how yamux
// works inside. A program may be built with a later version than go.mod names, so
// each assumption is checked where it is used, and a broken one ends the session
// with errYamux.
//
//  1. yamux has dealt with a frame before it reads the next. So a stream whose SYN
//     it has read is there to accept, and data that it has read is in its buffer.
//  2. OpenStream writes the SYN before it returns.
//  3. Stream.Write writes all of its data, and nothing else, before it returns.
//  4. It never ends a stream or the session, or pings, unless it is told to.
//  5. It forgets a stream when it reads a RST for it.
//
// How it divides its frames among calls to Write does not matter.

var errYamux = errors.New("this version of hashicorp/yamux does not work as mux expects; build with v0.1.2")

func brokenAssumption(detail string) error { return fmt.Errorf("%w: %s", errYamux, detail) }

// acceptLimit is when to conclude that a stream is not there to accept.
const acceptLimit = 10 * time.Second

// yamuxStream is yamux's half of a Stream.
type yamuxStream = yamux.Stream

// yamuxSession is yamux's half of a Session.
type yamuxSession = yamux.Session

// startYamux sets s.yamux. s.mu is held, since yamux calls back at once.
func (s *Session) startYamux() (err error) {
	newSession := yamux.Server
	if s.isClient {
		newSession = yamux.Client
	}
	// Its timers are off, and its limits so wide that only ours count. In
	// particular OpenStream never waits, though each call that finds the stream IDs
	// used up keeps a place in the backlog for good.
	const never = time.Duration(math.MaxInt64)
	s.yamux, err = newSession(&yamuxConn{session: s}, &yamux.Config{
		AcceptBacklog:          maxUnacknowledged + 16,
		KeepAliveInterval:      never,
		ConnectionWriteTimeout: never,
		MaxStreamWindowSize:    4 * largestWindow,
		LogOutput:              io.Discard,
	})
	return err
}

// stopYamux returns when yamux's goroutines have ended, one of which may be in the
// connection's Read. What its streams have buffered stays readable.
func (s *Session) stopYamux() { _ = s.yamux.Close() }

// openInYamux returns a new stream, or ErrGoingAway if the stream IDs have run
// out. s.mu is held, but released meanwhile.
func (s *Session) openInYamux() (*Stream, error) {
	s.mu.Unlock()
	inner, err := s.yamux.OpenStream() // takeHeader registers the stream as its SYN passes
	s.mu.Lock()
	switch {
	case errors.Is(err, yamux.ErrStreamsExhausted):
		return nil, ErrGoingAway
	case err != nil:
		return nil, s.yamuxFailed("it cannot open a stream: " + err.Error())
	}
	st := s.streams[inner.StreamID()]
	if st == nil {
		return nil, s.yamuxFailed("it opened a stream without writing a SYN")
	}
	st.attach(inner)
	return st, nil
}

// acceptFromYamux attaches st, whose SYN yamux has just read, and has yamux answer
// it. s.mu is held, but released meanwhile.
func (s *Session) acceptFromYamux(st *Stream) error {
	s.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), acceptLimit)
	inner, err := s.yamux.AcceptStreamWithContext(ctx)
	cancel()
	s.mu.Lock()
	if err != nil || inner.StreamID() != st.id {
		return brokenAssumption("it did not accept the stream whose SYN it had read")
	}
	st.attach(inner)
	return nil
}

// readFromYamux fills p with data that gotData has announced. The session's lock
// is held, but released meanwhile.
func (st *Stream) readFromYamux(p []byte) error {
	s, inner := st.session, st.inner
	s.mu.Unlock()
	_, err := io.ReadFull(inner, p)
	s.mu.Lock()
	switch {
	case err == nil:
		return nil
	case st.closed: // meanwhile, which makes yamux drop the data
		return st.broken()
	}
	return s.yamuxFailed("it lost data that it had read")
}

// writeToYamux has yamux frame p, for which there is credit and a place in the
// batch. The session's lock is held, but released meanwhile.
func (st *Stream) writeToYamux(p []byte) error {
	s, inner := st.session, st.inner
	st.inYamux = len(p)
	s.mu.Unlock()
	_, _ = inner.Write(p) // on a lost link, it may fail for data that has left
	s.mu.Lock()
	if st.inYamux > 0 {
		return s.yamuxFailed("it did not write a stream's data")
	}
	if isClosed(s.disconnected) && s.out.unsent > 0 {
		return s.err
	}
	return nil
}

// freeYamuxBuffer frees the stream's receive buffer, which is empty. Left alone,
// it would stay as large as it has ever been.
func (st *Stream) freeYamuxBuffer() { st.inner.Shrink() }

// yamuxFailed ends the session, and returns why it ended. yamux also fails once
// it has been stopped, and then the session has an earlier reason. s.mu is held.
func (s *Session) yamuxFailed(detail string) error {
	s.stopUsingConn(linkLost(brokenAssumption(detail)), false)
	return s.err
}

// A yamuxConn is the connection as yamux sees it. One of yamux's goroutines reads
// it, and another writes it.
type yamuxConn struct {
	session *Session

	head     [headerSize]byte // the header that yamux is writing
	headSize int              // how much of it has come
	body     header           // the data frame that it is writing; length is what is left
}

// Close matters only if yamux gives up by itself.
func (c *yamuxConn) Close() error {
	c.session.disconnect(linkLost(brokenAssumption("it stopped")))
	return nil
}

// Write takes frames from yamux, and queues them for the peer.
func (c *yamuxConn) Write(p []byte) (n int, err error) {
	s := c.session
	for n < len(p) && err == nil {
		if c.body.length > 0 {
			size := int(min(int64(len(p)-n), int64(c.body.length)))
			err = c.takeData(p[n : n+size])
			n += size
			continue
		}
		copied := copy(c.head[c.headSize:], p[n:])
		n += copied
		if c.headSize += copied; c.headSize == headerSize {
			c.headSize = 0
			err = c.takeHeader()
		}
	}
	if err != nil {
		s.disconnect(linkLost(err))
	}
	return n, err
}

func (c *yamuxConn) takeHeader() error {
	h, err := parseHeader(c.head[:])
	if err != nil || h.kind > typeWindowUpdate || h.flags&^(flagSYN|flagACK) != 0 {
		return brokenAssumption("it wrote a frame of its own accord")
	}
	if h.kind == typeData {
		c.body = h
	}
	if h.flags != 0 {
		s := c.session
		s.mu.Lock()
		defer s.mu.Unlock()
		if h.flags&flagSYN != 0 {
			s.newStream(h.stream) // before any answer can arrive
		}
		s.out.put(signal(h.stream, h.flags), nil) // without yamux's credit
	}
	return nil
}

func (c *yamuxConn) takeData(data []byte) error {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	st := s.streams[c.body.stream]
	if st == nil || len(data) > st.inYamux {
		return brokenAssumption("it wrote data that it was not given")
	}
	c.body.length -= uint32(len(data))
	st.inYamux -= len(data)
	s.out.promised -= len(data)
	s.out.queued += len(data)
	s.out.put(header{kind: typeData, stream: st.id, length: uint32(len(data))}, data)
	return nil
}

// A handoff is the frame that yamux is reading. It gets one at a time, with no more
// of a body than has arrived, so it never waits for the network while it holds a
// stream's lock.
type handoff struct {
	stream     *Stream // nil if there is no frame; guarded by the session's lock
	header     header
	head, body []byte // what yamux has not read of it
	scratch    [headerSize]byte
}

// Read gives yamux the peer's frames, as far as it should see them.
func (c *yamuxConn) Read(p []byte) (int, error) {
	in := &c.session.in
	f := &in.handed
	if len(f.head)+len(f.body) == 0 {
		if err := in.advance(); err != nil {
			in.stop(err)
			return 0, err
		}
	}
	n := copy(p, f.head)
	f.head = f.head[n:]
	// A long body skips yamux's read buffer if it comes in a call of its own.
	if n == 0 || len(f.body) <= len(p)-n {
		m := copy(p[n:], f.body)
		n, f.body = n+m, f.body[m:]
	}
	return n, nil
}

// hand makes h and body the next frame that yamux reads. The session's lock is
// held, as it is for the methods below.
func (in *inbound) hand(st *Stream, h header, body []byte) {
	f := &in.handed
	f.stream, f.header = st, h
	f.head, f.body = h.appendTo(f.scratch[:0]), body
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

// commit acts on the frame that was handed last. yamux has asked for the next, so
// it has dealt with that one, and its stream can now be told.
func (in *inbound) commit() error {
	s, st, h := in.session, in.handed.stream, in.handed.header
	in.handed.stream = nil
	switch {
	case st == nil:
	case h.take(flagSYN):
		if err := s.acceptFromYamux(st); err != nil {
			return err
		}
		s.backlog = append(s.backlog, st)
		s.changed.Broadcast()
	case h.take(flagRST):
		if h.take(flagACK) {
			s.closedUnanswered(st)
		}
		if s.yamux.NumStreams() > s.ours+s.theirs+len(s.released) && s.err == nil {
			return brokenAssumption("it kept a stream that was reset")
		}
	case h.take(flagACK):
		st.acknowledged = true
		s.countAnswer()
	case h.kind == typeData:
		st.gotData(int(h.length))
	case h.length > 0:
		st.gotCredit(h.length)
	}
	return nil
}
