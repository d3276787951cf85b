package resume

import (
	"errors"
	"time"
)

// A path may let handshakes through and then drop the session's data, as one with too
// small an MTU does. Each new link then joins, and sticks at the same byte. So once a
// link has joined in vain, the next must make progress before the session is back.

var errStalled = errors.New("resume: new links join, but carry no data; the path probably drops large packets, so lower the MTU or clamp TCP's MSS")

// trialTime, and two round trips, is how long a link on trial has to make progress.
const trialTime = 2 * time.Second

// onTrial reports whether the latest two links have joined, and neither has made
// progress. c.mu is held, as it is below.
func (c *Conn) onTrial() bool { return c.idleJoins >= 2 }

// countJoin is called as a join takes effect, once the old link is detached.
func (c *Conn) countJoin() {
	if c.away() {
		if c.idleJoins++; c.idleJoins == 2 {
			c.trialBegan = time.Now()
		}
	}
}

// judgeTrial is called at each beat.
func (c *Conn) judgeTrial() {
	if stalled := c.onTrial() && time.Since(c.trialBegan) >= trialTime+2*c.roundTrip; stalled != c.stalled {
		c.stalled = stalled
		c.statusChanged()
	}
}

// noteProgress ends the count if l has brought something, and if some of the data that
// it had to send again has been confirmed.
func (c *Conn) noteProgress(l *link) {
	if l.reads > 0 && c.out.acked >= l.progressAt {
		c.idleJoins = 0
	}
}
