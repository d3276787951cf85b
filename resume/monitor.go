package resume

import (
	"errors"
	"fmt"
	"time"

	"github.com/keyaknet/keyaknet/internal/rawsock"
)

const (
	// silenceLimit, and two round trips, is the silence that makes a session away.
	silenceLimit = 5 * time.Second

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
	closedAt time.Time // when a working link was closed or reset, if one was
}

// liveness is what the monitor saw of a link at the last heartbeat.
type liveness struct {
	reads, bytes uint64
	unverified   time.Duration // since the link brought a whole record
}

func (c *Conn) away() bool { return !c.absence.since.IsZero() }

func (c *Conn) silent() bool { return c.quiet >= c.tolerance() }

func (c *Conn) tolerance() time.Duration {
	return min(silenceLimit+2*c.roundTrip, c.cfg.LinkTimeout/2)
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
		c.absence.closedAt = time.Now()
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
	c.role.linksChanged(c)
}

// supervise runs for the life of the session. It keeps its times, delivers its
// events, and takes it apart.
func (c *Conn) supervise() {
	defer close(c.done)
	defer c.workers.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	for lastBeat := time.Now(); c.err == nil || len(c.events) > 0; {
		now, nextBeat := time.Now(), lastBeat.Add(c.terms.heartbeat)
		switch expiry := c.expiry(); {
		case len(c.events) > 0:
			c.deliverEvents()
		case !expiry.IsZero() && !now.Before(expiry):
			c.end(c.expiryError())
		case !now.Before(nextBeat):
			// The monotonic clock stops while the machine sleeps; the wall clock does not.
			c.beat(now.Round(0).Sub(lastBeat.Round(0))-now.Sub(lastBeat) > silenceLimit)
			lastBeat = now
		case !expiry.IsZero() && expiry.Before(nextBeat):
			c.monitor.WaitUntil(expiry)
		default:
			c.monitor.WaitUntil(nextBeat)
		}
	}
	c.closeLastLink()
	c.monitor.Stop()
}

func (c *Conn) deliverEvents() {
	events := c.events
	c.events = nil
	c.mu.Unlock()
	defer c.mu.Lock()
	for _, e := range events {
		c.cfg.OnEvent(c, e)
	}
}

// expiry returns when the session ends if nothing changes, or zero for never.
func (c *Conn) expiry() time.Time {
	if !c.away() {
		return c.closing.limit
	}
	at := c.absence.since.Add(min(c.terms.timeout, c.role.keepsFor(c)))
	if !c.closing.limit.IsZero() && c.closing.limit.Before(at) {
		return c.closing.limit
	}
	return at
}

func (c *Conn) expiryError() error {
	if !c.away() {
		return ended(ErrExpired, "the peer did not read the rest within %v of Close", c.terms.timeout)
	}
	return ended(ErrExpired, "no link for %v, after: %v", time.Since(c.absence.since).Round(time.Millisecond), c.absence.cause)
}

// beat sends a heartbeat and judges the link. Silence is counted in beats, not by
// the clock, which forgives a pause of this whole process. After a sleep the link
// is probably dead, and must first prove that it is not.
func (c *Conn) beat(slept bool) {
	l := c.link
	if l == nil { // else the list cuts the link
		if err := c.latest.Unlisted(rawsock.Outermost{Conn: c.latest}); err != nil {
			c.endUnlisted(err)
			return
		}
	}
	c.quiet += c.terms.heartbeat
	if l != nil {
		l.sendAck()
		seen := &l.liveness
		if seen.unverified += c.terms.heartbeat; l.reads != seen.reads {
			seen.unverified = 0
		}
		if bytes := l.conn.BytesReceived(); l.reads != seen.reads || bytes != seen.bytes {
			seen.reads, seen.bytes, c.quiet = l.reads, bytes, 0
		}
	}
	if slept {
		c.quiet = max(c.quiet, c.tolerance())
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
	case l != nil && c.away():
		c.comeBack(0)
	case c.away():
		c.role.linksChanged(c)
	}
}
