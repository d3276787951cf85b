package resume

import (
	"fmt"
	"time"

	"github.com/keyaknet/keyaknet/internal/resumable"
)

// handle gives the embedded field a name that is not exported.
type handle = resumable.Handle

// An insideView is a session as [resumable.Of] shows it to the layers above.
type insideView struct{ conn *Conn }

func (v insideView) Status() resumable.Status {
	c := v.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	s := resumable.Status{Resumes: true, Unconfirmed: int(c.out.written - min(c.out.acked, c.out.written))}
	if r, isClient := c.role.(*redialer); isClient {
		s.Place = r.home.route.Place()
	}
	if c.away() { // even if it has ended so, or it would pass for back until its user notices
		s.AwaySince, s.Problem, s.Doomed = c.absence.since, c.absence.problem, c.absence.replaced || c.stalled
		s.Silent = c.silent()
	}
	if !s.Away() && c.err == nil && c.missedBeats() { // the process has woken, and the monitor has yet to run
		s.AwaySince = c.lastBeat
	}
	if c.stalled && s.Away() {
		s.Stalled, s.Problem = true, errStalled
	}
	s.Doubtful = !s.Away() && c.doubtful() && c.quiet > 0
	return s
}

func (v insideView) Hurry() {
	c := v.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.away() && c.doubtful() && c.quiet > 0 {
		cause := fmt.Errorf("resume: nothing came from the peer for %v, although it can be reached", c.quiet)
		c.quiet = max(c.quiet, c.tolerance())
		c.goAway(cause, false)
	} else if r, isClient := c.role.(*redialer); isClient && r.search != nil && !r.search.rekeying {
		home := r.search.ways[0]
		home.due = time.Now()
		home.pause.Reset()
		r.changed.Wake()
	}
}

func (v insideView) Watch(f func()) {
	v.conn.mu.Lock()
	defer v.conn.mu.Unlock()
	v.conn.watchers = append(v.conn.watchers, f)
}

// statusChanged has the monitor call the watchers. c.mu is held.
func (c *Conn) statusChanged() {
	c.unreported = true
	c.monitor.Wake()
}
