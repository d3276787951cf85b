package resume

import "time"

// An EventKind says what has happened to a session.
type EventKind uint8

// Each Away is followed by Back or GaveUp, unless this end resets the session or
// has nothing left to deliver. Later releases may add kinds.
const (
	Away        EventKind = iota + 1 // the link has failed or fallen silent
	Back                             // a link works again, the old one or a new one
	Rekeyed                          // a working link was replaced
	OtherServer                      // a server that does not know the session answered; the client tries on
	GaveUp                           // the session has ended while it was away
	RekeyFailed                      // the client could not replace a working link, and tries later
)

// String returns the kind in lower case, such as "gave_up".
func (k EventKind) String() string {
	names := [...]string{
		Away: "away", Back: "back", Rekeyed: "rekeyed", OtherServer: "other_server", GaveUp: "gave_up", RekeyFailed: "rekey_failed",
	}
	if k == 0 || int(k) >= len(names) {
		return "unknown"
	}
	return names[k]
}

// An Event is a change in a session's links.
type Event struct {
	Kind     EventKind
	Duration time.Duration // for how long the session has been away
	Resent   int64         // for Back and Rekeyed: the bytes that this end sends again
	Err      error         // for the other kinds: why
}

// emit queues e for the monitor to deliver. c.mu is held.
func (c *Conn) emit(e Event) {
	if !c.absence.since.IsZero() {
		e.Duration = time.Since(c.absence.since)
	}
	if c.cfg.OnEvent != nil {
		c.events = append(c.events, e)
	}
	c.statusChanged()
}
