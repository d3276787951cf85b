package resume

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/timing"
)

// A link is one channel, for as long as it carries a session. The session's lock
// guards it. Once it is no longer the session's link, nothing that comes from it
// counts, which is what makes an offset safe to state.
type link struct {
	conn   *channel.Conn
	direct rawsock.DirectWriter // nil unless conn is on a bare socket

	reader       linkReader
	frames       frameReader // belongs to whoever is reading
	dataLeft     int         // of the current data frame
	reads        uint64      // how many have brought something
	readDeadline time.Time   // as last set on conn
	standby      timing.Waiter
	parked       bool // receiveLoop waits, with no timer or goroutine, for a Read to return

	next     uint64 // the offset to send next
	taken    uint64 // up to which conn has taken the data
	writing  bool   // somebody is in a call that writes to conn
	held     bool   // conn holds the rest of a direct write
	ackDue   bool
	askDue   bool
	askedAt  uint64 // next, when the peer was last asked for an ack
	greeted  bool   // the first write is over; it has no data, which might be slow to pass
	sentEnd  bool
	sentData bool // by sendLoop, since the last beat
	sendable timing.Waiter
	scratch  [3*headerSize + maxBody]byte // for the headers of a direct write

	progressAt       uint64 // the offset whose confirmation shows progress; see noteProgress
	gotEnd           bool
	peerHearsNothing bool
	liveness         liveness
	nextCheck        time.Duration // until a client asks whether the link works
}

// A linkReader says who is in a call that reads a link.
type linkReader uint8

const (
	readByNobody linkReader = iota
	readByLoop              // receiveLoop
	readByCaller            // Conn.Read, straight into its caller's buffer
)

const writeErrorGrace = 100 * time.Millisecond

func (l *link) setReadDeadline(t time.Time) {
	if !t.Equal(l.readDeadline) {
		l.readDeadline = t
		_ = l.conn.SetReadDeadline(t) // only a closed link refuses, and its Read says so
	}
}

// interruptCaller gets Conn.Read out of the link, to look at the session again.
func (l *link) interruptCaller() {
	if l.reader == readByCaller {
		l.setReadDeadline(netconn.LongAgo)
	}
}

// linkError keeps the end of a link from passing for the end of the data.
func linkError(err error) error {
	if errors.Is(err, io.EOF) {
		return errors.New("resume: the peer closed the link")
	}
	return err
}

// attach makes conn the session's link. The peer awaits on it the data from
// c.out.acked on. c.mu is held, and c.link is nil.
func (c *Conn) attach(conn *channel.Conn) {
	l := &link{conn: conn, direct: rawsock.DirectWriterOf(conn), next: c.out.acked, taken: c.out.acked, askedAt: c.out.acked, ackDue: true}
	l.progressAt = min(c.out.acked+1, c.out.sent)
	rawsock.StopKeepAlive(conn) // heartbeats do its job
	l.standby.Init(&c.mu)
	l.sendable.Init(&c.mu)
	c.link, c.latest, c.quiet, c.unanswered = l, conn, 0, 0
	c.workers.Add(2)
	go c.receiveLoop(l)
	go c.sendLoop(l)
	c.wakeCallers()
}

// detach stops the session from using its link, and returns that link's channel
// for the caller to close. It returns nil if there is none. c.mu is held.
func (c *Conn) detach() *channel.Conn {
	l := c.link
	if l == nil {
		return nil
	}
	c.noteProgress(l)
	c.link = nil
	l.interruptCaller()
	l.standby.Stop()
	l.sendable.Wake()
	c.wakeCallers()
	return l.conn
}

// discard closes conn, which may be nil, without a word. c.mu is held.
func (c *Conn) discard(conn *channel.Conn) {
	if conn != nil {
		c.workers.Go(func() { _ = conn.Reset() })
	}
}

// switchTo carries on over conn, a link that has joined, from the offset that the
// peer has stated on it. c.mu is held, and c.link is nil.
func (c *Conn) switchTo(conn *channel.Conn, stated ack) error {
	if err := c.gotAck(stated, c.out.sent); err != nil {
		c.end(err)
		return err
	}
	c.attach(conn)
	resent := int64(min(c.out.sent, c.out.written) - min(c.out.acked, c.out.written))
	switch {
	case !c.away():
		c.emit(Event{Kind: Rekeyed, Resent: resent})
		c.role.linksChanged(c)
	case c.onTrial():
		c.absence = absence{since: c.absence.since, cause: c.absence.cause}
		c.role.linksChanged(c)
	default:
		c.comeBack(resent)
	}
	return nil
}

// lose gives up l, which has failed with err, if it is still the session's link.
// c.mu is held.
func (c *Conn) lose(l *link, err error) {
	if c.link == l {
		worked := c.linkWorks() && !c.justWoke()
		c.discard(c.detach())
		if _, removed := errors.AsType[*channel.UntrustedPeerError](err); removed {
			c.endUnlisted(err)
			return
		}
		c.goAway(linkError(err), worked && !isUnreachable(err))
	}
}

// endIfUnlisted is endUnlisted for a session that may have no link for a PeerList to
// cut. It reports whether the key has been removed.
func (c *Conn) endIfUnlisted() bool {
	err := c.latest.Unlisted(rawsock.Outermost{Conn: c.latest})
	if err != nil {
		c.endUnlisted(err)
	}
	return err != nil
}

// endUnlisted ends the session of a key that a PeerList has removed, so that no link
// can join. As on a channel, nothing more of what it has sent is read, even if it
// had left before.
func (c *Conn) endUnlisted(err error) {
	c.in.unread.clear()
	c.in.finished = false
	err = fmt.Errorf("%w (%w)", err, io.ErrUnexpectedEOF)
	if c.end(err); !c.closing.closed {
		c.err = err
	}
}

// loseAfterReading is lose for a failed write. The peer may have closed the link
// behind its last frames, so the reader gets a moment to find them, and the failure.
func (c *Conn) loseAfterReading(l *link, err error) {
	l.writing = true // for good
	for limit := time.Now().Add(writeErrorGrace); c.link == l && time.Now().Before(limit); {
		l.sendable.WaitUntil(limit)
	}
	l.sendable.Stop()
	c.lose(l, err)
}

func (c *Conn) wakeCallers() {
	c.in.ready.Wake()
	c.out.ready.Wake()
	c.closing.progress.Wake()
}
