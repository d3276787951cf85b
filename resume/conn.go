package resume

import (
	"cmp"
	"context"
	"net"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/resumable"
	"github.com/keyaknet/keyaknet/internal/timing"
)

// A Conn is one end of a session. It implements [net.Conn], and its methods may be
// called concurrently.
type Conn struct {
	handle
	cfg   Config
	terms terms
	role  role

	ctx     context.Context // ends when err is set
	cancel  context.CancelFunc
	workers sync.WaitGroup // the goroutines of links and attempts
	done    chan struct{}  // closed when the session has ended, and they have too

	// mu guards the rest, and the state of each link. It is never held while a
	// link is read or written.
	mu         sync.Mutex
	identity   identity
	link       *link         // nil while there is none
	latest     *channel.Conn // that of link, or of the last one
	attempt    uint64        // the number of the latest join that took effect
	roundTrip  time.Duration // as measured when the latest link began
	quiet      time.Duration // for how long no link has brought a byte
	excused    time.Duration // see excuseSilence
	lastBeat   time.Time
	wokeAt     time.Time // when the monitor last found that the process had been paused
	idleJoins  int       // see onTrial
	trialBegan time.Time
	stalled    bool          // the trial has failed
	unanswered time.Duration // for how long we have waited for the peer, and heard nothing
	absence    absence
	in         receiver
	out        sender
	closing    closing
	err        error // why the session has ended
	monitor    timing.Waiter

	// What the monitor has to deliver, and to whom.
	events     []Event
	unreported bool // see statusChanged
	watchers   []func()
}

// A role is what only a client, or only a server, does for its session. Each
// method is called with the session's lock held.
type role interface {
	// linksChanged is called when the session has gone away, come back, changed
	// links or ended, and at each heartbeat while it is away.
	linksChanged(*Conn)

	// keepsFor returns for how long the present absence may last, at most.
	keepsFor(*Conn) time.Duration
}

func newConn(cfg Config, theirs terms, id identity, r role) *Conn {
	c := &Conn{cfg: cfg, terms: cfg.terms().agree(theirs), identity: id, role: r, done: make(chan struct{})}
	c.handle, c.lastBeat = resumable.NewHandle(insideView{c}), time.Now()
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.in.limit, c.out.limit = initialCredit, initialCredit
	for _, w := range []*timing.Waiter{&c.in.ready, &c.out.ready, &c.closing.progress, &c.monitor} {
		w.Init(&c.mu)
	}
	return c
}

// start puts the session to work on its first link.
func (c *Conn) start(conn *channel.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.attempt == 0 && c.err == nil {
		c.attach(conn)
		c.role.linksChanged(c)
	} else {
		c.discard(conn) // a second link has overtaken it
	}
	go c.supervise()
}

func (c *Conn) latestLink() *channel.Conn {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.latest
}

// CurrentLink is for the other packages of this module.
func (c *Conn) CurrentLink(rawsock.Outermost) net.Conn { return c.latestLink() }

// LocalAddr returns the local address of the latest link.
func (c *Conn) LocalAddr() net.Addr { return c.latestLink().LocalAddr() }

// RemoteAddr returns the remote address of the latest link.
func (c *Conn) RemoteAddr() net.Addr { return c.latestLink().RemoteAddr() }

// ConnectionState describes the latest link. Its Peer is the same for all of a
// session's links, and so is a PeerName from a certificate. Its keying material and its
// certificates are not.
func (c *Conn) ConnectionState() channel.ConnectionState {
	state := c.latestLink().ConnectionState()
	state.PeerName = cmp.Or(c.identity.name, state.PeerName) // a renewed certificate may have more names
	return state
}

// Away reports whether the session waits for a link that works.
func (c *Conn) Away() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.away() && c.err == nil
}

// Done is closed when the session has ended and its links are closed. Data that
// had arrived can still be read.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Err is nil while the session lasts, and then says why it ended.
func (c *Conn) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// WatchesLink reports true. It tells mux that silence is no sign of failure here,
// since Read and Write will report one.
func (*Conn) WatchesLink() bool { return true }

// SetDeadline sets the read and the write deadline. They run on while the session
// is away. An expired one fails calls with [os.ErrDeadlineExceeded], and does the
// session no harm.
func (c *Conn) SetDeadline(t time.Time) error { return c.setDeadline(t, &c.in.ready, &c.out.ready) }

// SetReadDeadline sets the deadline for Read.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadline(t, &c.in.ready) }

// SetWriteDeadline sets the deadline for Write.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(t, &c.out.ready) }

func (c *Conn) setDeadline(t time.Time, waiters ...*timing.Waiter) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closing.closed {
		return net.ErrClosed
	}
	for _, w := range waiters {
		w.SetDeadline(t)
	}
	if l := c.link; l != nil && l.reader == readByCaller {
		l.setReadDeadline(c.in.ready.Deadline())
	}
	return nil
}
