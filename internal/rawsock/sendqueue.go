package rawsock

import (
	"math/bits"
	"net"
	"sync"
	"syscall"
	"time"
)

const (
	// A batch is what the link carries in batchTime, or in a sixteenth of its round
	// trip if that is longer. Up to two wait unsent, which gives the writer the time
	// of one to wake up in.
	batchTime       = 3 * time.Millisecond
	batchesPerTrip  = 16
	smallestBatch   = 4 << 10
	largestBatch    = 256 << 10
	adviceLifetime  = 5 * time.Millisecond
	maxLayersToPeel = 16
)

// A SendQueue keeps the unsent data in a connection's TCP socket short, on a link
// that is slow enough for that to matter. Nothing can pass what the kernel holds,
// and left alone it holds several round trips' worth.
//
// It works on Linux, through any layers that have a method NetConn() net.Conn or
// are [Relinking]. Elsewhere it advises the largest batch, and never waits. Its
// methods may be called concurrently.
type SendQueue struct {
	conn net.Conn

	mu        sync.Mutex // guards the rest; not held while waiting
	advice    Advice
	advisedAt time.Time
	socket    *net.TCPConn    // beneath conn, when last looked for
	raw       syscall.RawConn // nil if socket is, or if it cannot be controlled
	mark      int             // its TCP_NOTSENT_LOWAT; 0 is the system's
	stopped   bool
}

// Relinking is a connection that moves from one link to another.
type Relinking interface {
	// CurrentLink returns the link in use. Its argument only keeps other modules
	// from calling it.
	CurrentLink(Outermost) net.Conn
}

// Advice tells a writer how to suit its link.
type Advice struct {
	Batch int  // the most to write at once
	Wait  bool // call Wait after each batch
}

// tcpState is what the kernel says of a socket. Sizes are in bytes.
type tcpState struct {
	window   int // the congestion window
	inFlight int
	buffer   int // the send buffer, which holds what is in flight too
	rate     int // at which it may send, each second
}

func (s tcpState) advice() Advice {
	batch := max(s.rate/int(time.Second/batchTime), s.window/batchesPerTrip)
	batch = min(max(batch, smallestBatch), largestBatch)
	batch = 1 << (bits.Len(uint(batch)) - 1) // so that the mark seldom moves

	// Linux wakes a writer only once a third of the buffer is free, so waiting would
	// slow a link that needs all of it. Little room is then left for unsent data anyway.
	return Advice{Batch: batch, Wait: batch < largestBatch && s.inFlight < s.buffer/2}
}

// NewSendQueue returns the send queue beneath conn. It does not touch conn yet.
func NewSendQueue(conn net.Conn) *SendQueue { return &SendQueue{conn: conn} }

func tcpBeneath(conn net.Conn) *net.TCPConn {
	for range maxLayersToPeel {
		switch c := conn.(type) {
		case *net.TCPConn:
			return c
		case Relinking:
			conn = c.CurrentLink(Outermost{conn})
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		default:
			return nil
		}
	}
	return nil
}

// StopKeepAlive turns off the probes of the TCP socket beneath conn, if there is one.
func StopKeepAlive(conn net.Conn) {
	if socket := tcpBeneath(conn); socket != nil {
		_ = socket.SetKeepAlive(false) // they do no harm
	}
}

// Advise looks at the link, unless it has just done so.
func (q *SendQueue) Advise() Advice {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.stopped || time.Since(q.advisedAt) < adviceLifetime {
		return q.advice
	}
	q.advice, q.advisedAt = Advice{Batch: largestBatch}, time.Now()
	if socket := tcpBeneath(q.conn); socket != q.socket {
		q.setMark(0)
		q.socket, q.raw, q.mark = socket, nil, 0
		if socket != nil {
			q.raw, _ = socket.SyscallConn() // nil after an error
		}
	}
	if q.raw == nil {
		return q.advice
	}
	if state, ok := readTCPState(q.raw); ok {
		q.advice = state.advice()
	}
	if !q.advice.Wait || !q.setMark(2*q.advice.Batch) {
		q.advice.Wait = false
		q.setMark(0)
	}
	return q.advice
}

// setMark reports whether the socket now has that mark. q.mu is held.
func (q *SendQueue) setMark(mark int) bool {
	if mark != q.mark && setUnsentMark(q.raw, mark) {
		q.mark = mark
	}
	return mark == q.mark
}

// Wait returns when less than a batch is unsent, when the socket has failed, been
// closed or reached its write deadline, and after Stop. Other writes to the socket
// wait meanwhile, WriteNow too.
func (q *SendQueue) Wait() {
	q.mu.Lock()
	raw := q.raw
	q.mu.Unlock()
	if raw == nil {
		return
	}
	// The mark alone would not do: Linux lets a write add up to 64 KiB to the last
	// unsent segment, whatever the mark.
	_ = raw.Write(func(fd uintptr) (done bool) {
		q.mu.Lock()
		defer q.mu.Unlock()
		return q.mark == 0 || unsent(fd) < q.mark/2 || writable(fd)
	})
}

// Stop gives the socket its whole buffer back, for good, so that a writer who is
// about to close can leave its last data with the kernel.
func (q *SendQueue) Stop() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.stopped, q.advice = true, Advice{Batch: max(q.advice.Batch, smallestBatch)}
	q.setMark(0) // which also wakes Wait
}
