package mux

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
)

const (
	// checksPerTimeout is how many times in a LinkTimeout we ping, and look for signs of life.
	checksPerTimeout = 10

	// unverifiedTimeouts is for how many LinkTimeouts the bytes of an unfinished
	// record pass for life. Anyone on the path could be sending them.
	unverifiedTimeouts = 4

	// While data comes in, we are never quiet for longer than this. Its sender
	// may have a shorter LinkTimeout than ours, and its pings are stuck behind it.
	quietLimit = time.Second

	// restAfter is the longest time between checks that may rest. See linkWatch.
	restAfter = 3 * time.Second
)

// A linkWatch runs checkLink ten times in a LinkTimeout. Over resume, which has
// heartbeats of its own, it rests while the session is idle. The session's lock
// guards it, but silence belongs to checkLink.
type linkWatch struct {
	timer   *time.Timer
	silence silence
	resumes bool
	resting bool
	used    bool // since the last check that sent a ping
}

// checkInterval is shorter for checks that may rest, so that they soon do.
func (s *Session) checkInterval(mayRest bool) time.Duration {
	if mayRest {
		return min(s.cfg.LinkTimeout/checksPerTimeout, restAfter)
	}
	return s.cfg.LinkTimeout / checksPerTimeout
}

// watchLink starts the checks, which last until the session is disconnected. s.mu is held.
func (s *Session) watchLink() {
	s.watch = linkWatch{silence: silence{session: s}, resumes: s.resumable.Status().Resumes}
	s.watch.timer = time.AfterFunc(s.checkInterval(s.watch.resumes), s.checkLink)
	s.resumable.Watch(func() {
		if !s.resumable.Status().Away() { // a new link has a round trip of its own
			s.mu.Lock()
			defer s.mu.Unlock()
			s.noteUse()
		}
	})
}

// checkLink disconnects the session on silence.
//
// Any byte from the peer is a sign of life. The answer to a ping is not needed:
// on a slow link it can queue for minutes, but each end pings unasked, and a
// ping cannot be held up by data going the other way.
func (s *Session) checkLink() {
	// Counting checks, not time, forgives a pause of this whole process.
	w, suspended := &s.watch, s.connWatchesLink()
	mayRest := suspended && w.resumes
	interval := s.checkInterval(mayRest)
	quiet, unverified := w.silence.check(suspended)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case quiet == checksPerTimeout-1:
		s.stopUsingConn(linkLost(fmt.Errorf("nothing came from the peer for %v", interval*time.Duration(quiet))), false)
	case unverified == unverifiedTimeouts*checksPerTimeout-1:
		s.stopUsingConn(linkLost(fmt.Errorf("no whole record came from the peer for %v", interval*time.Duration(unverified))), false)
	}
	if isClosed(s.disconnected) {
		return
	}
	if !s.pingUnanswered { // else the link may be what holds the answers up
		s.expireUnanswered()
	}
	needsPing := !mayRest || w.used || len(s.finishedUnanswered) > 0
	// With frames queued, the peer has something coming anyway. A connection that
	// is waiting for a new link would collect our pings, so it gets only one.
	if needsPing && len(s.out.queue) == 0 && (!suspended || !s.pingUnanswered) {
		s.sendPing()
		w.used = false
	}
	s.out.releaseSender()
	w.resting = !needsPing
	for _, st := range s.streams {
		st.trimBuffer()
		w.resting = w.resting && st.window.peak == 0
	}
	if !w.resting {
		w.timer.Reset(interval)
	}
}

// noteUse keeps the checks going, or starts them again. s.mu is held.
func (s *Session) noteUse() {
	w := &s.watch
	w.used = true
	if w.resting && !isClosed(s.disconnected) {
		w.resting = false
		w.timer.Reset(s.checkInterval(true))
		if !s.pingUnanswered {
			s.sendPing() // measures the round trip while the link is still empty
		}
	}
}

// connWatchesLink reports whether the connection has taken on the job of noticing
// a dead link. It will then fail a Read or Write, and silence means nothing.
func (s *Session) connWatchesLink() bool {
	conn, ok := s.conn.(interface{ WatchesLink() bool })
	return ok && conn.WatchesLink()
}

// pingIfQuiet is called when data has arrived. s.mu is held.
func (s *Session) pingIfQuiet() {
	if len(s.out.queue) == 0 && time.Since(s.out.lastSent) > quietLimit {
		s.sendPing()
	}
}

// A silence tracks for how long a session has received nothing.
type silence struct {
	session           *Session
	read, arrived     uint64 // the counts of bytes at the last check
	quiet, unverified int    // see check
}

// check returns how many checks in a row, with this one, found that no byte had
// arrived, and how many that none had come out of the connection's Read. Both are
// zero while the watch is suspended.
func (w *silence) check(suspended bool) (quiet, unverified int) {
	read := w.session.in.received.Load()
	arrived := read
	// A channel.Conn has news before a whole record has crossed a slow link.
	if counter, ok := w.session.conn.(interface{ BytesReceived() uint64 }); ok {
		arrived += counter.BytesReceived()
	}
	if w.quiet++; arrived != w.arrived || suspended {
		w.quiet = 0
	}
	if w.unverified++; read != w.read || suspended {
		w.unverified = 0
	}
	w.read, w.arrived = read, arrived
	return w.quiet, w.unverified
}

// Ping returns the time of a round trip to the peer's session, behind any data
// that is queued.
func (s *Session) Ping(ctx context.Context) (time.Duration, error) {
	began := time.Now()
	s.mu.Lock()
	value := s.sendPing()
	answered := s.pings[value]
	if answered == nil {
		answered = make(chan struct{})
		s.pings[value] = answered
	}
	s.mu.Unlock()
	select {
	case <-answered:
		return time.Since(began), nil
	case <-s.done:
		return 0, s.Err()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

// RoundTrip returns the time that the latest answered ping took, or zero before
// the first. It sends nothing: a session pings by itself. Over resume it does so
// only while its streams carry data, and on each new link.
func (s *Session) RoundTrip() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.roundTrips.latest
}

// clock is the session's age in microseconds, modulo 2³². It is the value of
// our pings, so that an answer tells its own round trip.
func (s *Session) clock() uint32 {
	return uint32(time.Since(s.started).Microseconds() & math.MaxUint32)
}

// sendPing returns the ping's value. s.mu is held.
func (s *Session) sendPing() uint32 {
	value := s.clock()
	s.pingUnanswered = true
	s.out.put(header{kind: typePing, flags: flagSYN, length: value}, nil)
	return value
}

// awaitGreeting returns when the peer has shown that it runs a session. Otherwise it ends
// the session.
func (s *Session) awaitGreeting(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.await(ctx, func() bool { return s.greeted || s.err != nil }) != nil {
		s.stopUsingConn(linkLost(errors.New("the server has not answered; does it run mux?")), false)
	}
	return s.err
}

// gotPing handles a ping or its answer. s.mu is held.
func (s *Session) gotPing(h header) {
	if !s.greeted {
		s.greeted = true
		s.changed.Broadcast()
	}
	if h.take(flagSYN) {
		s.out.answer(header{kind: typePing, flags: flagACK, length: h.length})
		return
	}
	s.pingUnanswered = false
	s.probe.gotAnswer(h.length, s.cfg.LinkTimeout)
	s.roundTrips.add(time.Duration(s.clock()-h.length)*time.Microsecond, s.cfg.LinkTimeout)
	if answered := s.pings[h.length]; answered != nil {
		close(answered)
		delete(s.pings, h.length)
	}
}

// roundTrips remembers the latest samples.
type roundTrips struct {
	samples [16]time.Duration
	count   uint64
	latest  time.Duration
	takenAt time.Time // of latest
}

// add forgets the other samples if none has come for their lifetime, since the path
// may have changed.
func (r *roundTrips) add(sample, lifetime time.Duration) {
	now := time.Now()
	if now.Add(-sample).Sub(r.takenAt) > lifetime {
		r.count = 0
	}
	r.takenAt = now
	r.samples[r.count%uint64(len(r.samples))] = sample
	r.count++
	r.latest = sample
}

// least is the path's own delay, without the queues that our data builds. It is
// zero before the first sample.
func (r *roundTrips) least() time.Duration {
	return slices.Min(r.samples[:min(max(r.count, 1), uint64(len(r.samples)))])
}
