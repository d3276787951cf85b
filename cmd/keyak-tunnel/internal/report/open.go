package report

import (
	"cmp"
	"sync"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
)

// A Counter tells how much a connection has carried so far, as a stream does. Its
// methods must not block.
type Counter interface {
	BytesSent() uint64
	BytesReceived() uint64
}

func readCounter(c Counter) control.Bytes {
	return control.Bytes{Sent: int64(c.BytesSent()), Received: int64(c.BytesReceived())}
}

// An openList holds the connections that are open. Each is its own element, so
// joining and leaving allocate nothing, and carrying data does not touch the list:
// status and the metrics read the counters when they are asked.
type openList struct {
	mu    sync.Mutex // guards the rest, and the listing of each element
	first *Connection
	len   int
}

// A listing is a connection's part in the list.
type listing struct {
	prev, next *Connection
	counter    Counter       // nil while it is not listed
	before     control.Bytes // what counter had counted of the request and its reply
	metered    control.Bytes // what the metrics have been given
}

// track shows c in the status and the metrics until it is reported, with what
// counter counts from now on. c's fields must not change meanwhile.
func (c *Connection) track(counter Counter) {
	l := &c.reporter.open
	l.mu.Lock()
	defer l.mu.Unlock()
	c.counter, c.before = counter, readCounter(counter)
	if c.next = l.first; c.next != nil {
		c.next.prev = c
	}
	l.first = c
	l.len++
}

func (l *openList) remove(c *Connection) {
	if c.counter == nil { // only c's own goroutine writes it
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.prev != nil {
		c.prev.next = c.next
	} else {
		l.first = c.next
	}
	if c.next != nil {
		c.next.prev = c.prev
	}
	c.prev, c.next, c.counter = nil, nil, nil
	l.len--
}

// progress returns the applications' bytes so far. The list's lock is held.
func (c *Connection) progress() control.Bytes {
	now := readCounter(c.counter)
	return control.Bytes{Sent: now.Sent - c.before.Sent + c.SentEarly, Received: now.Received - c.before.Received}
}

// meter gives the metrics the part of total that they do not have yet. c is not
// listed, or the list's lock is held.
func (c *Connection) meter(total control.Bytes) {
	add := func(direction string, total int64, metered *int64) {
		more := max(0, total-*metered) // a failed write may have taken less than was read for it
		c.reporter.Metrics.Bytes.WithLabelValues(c.label(), direction).Add(float64(more))
		*metered += more
	}
	add("sent", total.Sent, &c.metered.Sent)
	add("received", total.Received, &c.metered.Received)
}

// meter brings the metrics up to date with the open connections.
func (l *openList) meter() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := l.first; c != nil; c = c.next {
		if now := c.progress(); now != c.metered {
			c.meter(now)
		}
	}
}

// status holds the lock only to copy, since new connections wait for it.
func (l *openList) status(names map[channel.PublicKey]string) []control.Connection {
	l.mu.Lock()
	conns, totals := make([]*Connection, 0, l.len), make([]control.Bytes, 0, l.len)
	for c := l.first; c != nil; c = c.next {
		conns, totals = append(conns, c), append(totals, c.progress())
	}
	l.mu.Unlock()

	list := make([]control.Connection, len(conns))
	for i, c := range conns {
		list[i] = control.Connection{
			Peer: cmp.Or(names[c.Key], c.Peer), Mode: c.mode.String(), Network: network(c.Listen, c.Target),
			From: text(c.From), Listen: bare(c.Listen), Target: bare(c.Target), Dialled: text(c.Dialled),
			Age: control.Since(c.began), Bytes: totals[i],
		}
	}
	return list
}
