package resume

import (
	"errors"
	"fmt"
	"time"
)

const (
	// silenceLimit, and two round trips, is the silence that makes a session away,
	// beyond what is excused.
	silenceLimit = 5 * time.Second

	// A peer that lives confirms data within answerLimit and two round trips.
	answerLimit = 2 * time.Second

	// Part of a record is a sign of life on a slow link, but anybody on the path can
	// send one. It keeps a link for this many link timeouts.
	unverifiedTimeouts = 4
)

var (
	errLinkFailed       = errors.New("resume: a write to the link failed")
	errPeerHearsNothing = errors.New("resume: nothing that we send reaches the peer")
)

// An absence is a time without a link that works.
type absence struct {
	since    time.Time // zero while there is none
	cause    error
	closedAt time.Time // when a working link was closed or reset, if that still counts

	// What a client's attempts have found at home.
	problem  error     // the latest failure
	doubted  time.Time // when Config.Grace began to run; zero while it does not
	replaced bool      // another process has answered
}

// liveness is what the monitor saw of a link at the last heartbeat.
type liveness struct {
	reads, bytes uint64
	unverified   time.Duration // since the link brought a whole record
}

func (c *Conn) away() bool { return !c.absence.since.IsZero() }

func (c *Conn) silent() bool { return c.quiet >= c.tolerance() }

// linkWorks reports whether there is a link on which both ends hear each other.
func (c *Conn) linkWorks() bool { return c.link != nil && !c.silent() && !c.link.peerHearsNothing }

// elapsed is [time.Since] with the machine's sleep, during which the monotonic clock
// stops on some systems.
func elapsed(t time.Time) time.Duration { return max(time.Since(t), time.Since(t.Round(0))) }

// missedBeats reports whether this process has been asleep or stopped since the last beat.
func (c *Conn) missedBeats() bool { return elapsed(c.lastBeat) > c.terms.heartbeat+silenceLimit }

// justWoke reports whether what a link brings now may have happened during such a pause.
func (c *Conn) justWoke() bool { return c.missedBeats() || time.Since(c.wokeAt) < silenceLimit }

func (c *Conn) tolerance() time.Duration {
	return min(c.excused+silenceLimit+2*c.roundTrip, c.cfg.LinkTimeout/2)
}

// doubtful reports whether the link has probably failed, although it is too soon to say.
func (c *Conn) doubtful() bool { return c.unanswered >= answerLimit+2*c.roundTrip }

func (c *Conn) countUnanswered() {
	before := c.doubtful()
	if c.unanswered += c.terms.heartbeat; c.quiet == 0 || !c.out.awaitsPeer() {
		c.unanswered = 0
	}
	if c.doubtful() != before {
		c.statusChanged()
	}
}

// goAway begins an absence, or adds to one. c.mu is held.
func (c *Conn) goAway(cause error, closed bool) {
	if c.err != nil {
		c.monitor.Wake()
		return
	}
	if !c.away() {
		c.absence = absence{since: time.Now(), cause: cause}
		if !c.closing.confirmed {
			c.emit(Event{Kind: Away, Err: cause})
		}
	}
	if closed {
		c.absence.closedAt, c.idleJoins = time.Now(), 0
	}
	c.out.ready.Wake()
	c.monitor.Wake()
	c.role.linksChanged(c)
}

func (c *Conn) comeBack(resent int64) {
	if !c.closing.confirmed {
		c.emit(Event{Kind: Back, Resent: resent})
	}
	c.absence = absence{}
	c.statusChanged()
	c.role.linksChanged(c)
}

// supervise keeps the session's times, delivers its events, and takes it apart. Each
// run arranges the next, so it holds no goroutine in between.
func (c *Conn) supervise() {
	c.mu.Lock()
	for c.err == nil || c.unreported {
		now, due := time.Now(), c.nextBeat()
		switch expiry := c.expiry(); {
		case c.unreported:
			c.deliverEvents()
		case c.certificateExpired():
			c.endExpired()
		case !expiry.IsZero() && !now.Before(expiry):
			c.end(c.expiryError())
		case !now.Before(due):
			c.beat()
		default:
			c.monitor.SetDeadline(earliest(due, earliest(expiry, c.certificates().PeerEnd())))
			c.monitor.AfterWait(c.supervise)
			c.mu.Unlock()
			return
		}
	}
	c.closeLastLink()
	c.monitor.Stop()
	c.mu.Unlock()
	c.workers.Wait()
	close(c.done)
}

func (c *Conn) deliverEvents() {
	events, watchers := c.events, c.watchers
	c.events, c.unreported = nil, false
	c.mu.Unlock()
	defer c.mu.Lock()
	for _, e := range events {
		c.cfg.OnEvent(c, e)
	}
	for _, f := range watchers {
		f()
	}
}

// expiry returns when the session ends if nothing changes, or zero for never.
func (c *Conn) expiry() time.Time {
	if !c.away() {
		return c.closing.limit
	}
	at := c.absence.since.Add(min(c.terms.timeout, c.role.keepsFor(c)))
	if graceEnd := c.absence.doubted.Add(c.cfg.Grace); c.absence.replaced && graceEnd.Before(at) {
		at = graceEnd
	}
	if !c.closing.limit.IsZero() && c.closing.limit.Before(at) {
		return c.closing.limit
	}
	return at
}

func (c *Conn) expiryError() error {
	a := c.absence
	switch {
	case !c.away():
		return ended(ErrExpired, "the peer did not read the rest within %v of Close", c.terms.timeout)
	case a.replaced:
		return ended(ErrSessionLost, "it was restarted, it gave up first, or a balancer leads to another")
	case c.stalled:
		a.cause = errStalled
	}
	return ended(ErrExpired, "no link for %v, after: %v", time.Since(a.since).Round(time.Millisecond), a.cause)
}

// beat judges the link, and sends what is due on it. Silence is counted in beats, not by
// the clock, so a pause of this whole process closes no link. But after a long one
// the link is probably dead, and must first prove that it is not.
func (c *Conn) beat() {
	l, slept := c.link, c.missedBeats()
	if c.lastBeat = time.Now(); l == nil && c.endIfUnlisted() { // else the list cuts the link
		return
	}
	c.quiet += c.terms.heartbeat
	var midRecord bool
	if l != nil {
		c.noteProgress(l)
		l.releaseSender()
		seen := &l.liveness
		if seen.unverified += c.terms.heartbeat; l.reads != seen.reads {
			seen.unverified = 0
		}
		if bytes := l.conn.BytesReceived(); l.reads != seen.reads || bytes != seen.bytes {
			midRecord = l.reads == seen.reads
			seen.reads, seen.bytes, c.quiet = l.reads, bytes, 0
		}
	}
	c.judgeTrial()
	c.countUnanswered()
	c.excuseSilence()
	if slept {
		c.quiet, c.wokeAt = max(c.quiet, c.tolerance()), c.lastBeat
	}

	switch {
	case l != nil && l.liveness.unverified+c.terms.heartbeat >= unverifiedTimeouts*c.cfg.LinkTimeout:
		c.discard(c.detach())
		c.goAway(fmt.Errorf("resume: no whole record came from the peer for %v", l.liveness.unverified), false)
	case c.silent():
		if c.quiet >= c.cfg.LinkTimeout {
			c.discard(c.detach())
		}
		c.goAway(fmt.Errorf("resume: nothing came from the peer for %v", c.quiet), false)
	case l != nil && l.peerHearsNothing:
		c.goAway(errPeerHearsNothing, false)
	case l != nil && c.away() && !c.onTrial():
		c.comeBack(0)
	case c.away():
		c.role.linksChanged(c)
	}
	if c.link != nil {
		c.sendHeartbeat(l, midRecord)
	}
}
