package resume

import (
	"fmt"
	"io"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/pki"
)

// certificates returns those of the latest link. c.mu is held, as it is for the methods below.
func (c *Conn) certificates() pki.Link { return pki.Of(c.latest.ConnectionState()) }

// certificateExpired reports whether the peer's has. It goes by the wall clock, which also runs
// while the machine sleeps.
func (c *Conn) certificateExpired() bool {
	end := c.certificates().PeerEnd()
	return !end.IsZero() && !time.Now().Before(end)
}

// endExpired ends the session without a word, so that a client tries to join, and learns the
// cause from its handshake.
func (c *Conn) endExpired() {
	cause := &channel.UntrustedPeerError{Key: c.identity.peer, Err: c.certificates().Expired()}
	c.discard(c.detach())
	c.end(fmt.Errorf("%w: %w (%w)", ErrExpired, cause, io.ErrUnexpectedEOF))
}

// nextRekey returns when a client should next move to a new link, or zero for never. That is
// after interval, unless it is zero or a certificate must be renewed sooner.
func (c *Conn) nextRekey(interval time.Duration) time.Time {
	at := c.certificates().RenewAt()
	if interval == 0 {
		return at
	}
	return earliest(at, time.Now().Add(interval))
}

// earliest takes the zero time for never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
