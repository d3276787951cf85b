package resume

import "time"

// The monitor looks at its session at every beat. That is how it notices that the
// machine has slept, that a record is creeping in, or that a key has been removed.
// But if both ends have stated an idle interval, most beats of an idle link send
// nothing: the client asks once in each interval, and the server answers.

const (
	// longestIdle is under the time for which proxies and NATs keep a silent connection.
	longestIdle = 20 * time.Second

	// coveredIdle is the longest idle interval that silenceLimit leaves room for.
	coveredIdle = 3 * time.Second

	// A server's beats fall on this many instants in each heartbeat, so that it wakes
	// once for many sessions.
	beatSlots = 8
)

func (c *Conn) isClient() bool {
	_, redials := c.role.(*redialer)
	return redials
}

func (c *Conn) nextBeat() time.Time {
	next := c.lastBeat.Add(c.terms.heartbeat)
	if c.isClient() {
		return next
	}
	return next.Add(-next.Sub(next.Truncate(c.terms.heartbeat / beatSlots))) // keeps the monotonic clock
}

// awaitsPeer reports whether the peer has yet to confirm data, or our Finish.
func (out *sender) awaitsPeer() bool {
	return out.acked < out.written || out.finished && out.acked == out.written
}

// excuseSilence sets how much silence does not count against the link. A long idle
// interval excuses some, but none from the moment that we wait for the peer.
func (c *Conn) excuseSilence() {
	if c.out.awaitsPeer() {
		c.excused = min(c.excused, c.quiet)
	} else {
		c.excused = max(c.terms.idle-coveredIdle, 0)
	}
}

// sendHeartbeat sends what a beat calls for. midRecord says that the link has brought
// only part of a record since the last, behind which the peer's Ask may be stuck.
func (c *Conn) sendHeartbeat(l *link, midRecord bool) {
	if c.terms.idle == 0 {
		l.sendAck()
		return
	}
	if c.away() || midRecord || c.in.received != c.in.reported {
		l.sendAck()
	}
	l.nextCheck -= c.terms.heartbeat
	checkDue := c.isClient() && l.nextCheck < c.terms.heartbeat
	unanswered := c.out.awaitsPeer() && c.quiet > c.excused // the peer has no reason to ack data that waits for credit
	if checkDue || unanswered || c.away() {
		l.sendAsk()
		l.nextCheck = c.terms.idle
	}
}
