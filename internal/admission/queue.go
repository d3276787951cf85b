// Package admission bounds what unauthenticated strangers may cost a server: the
// handshakes that it holds for them, and the lines that it logs about them.
package admission

import (
	"container/list"
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// SilentGrace is how long a client of a full queue may take over its first
	// message. A real one sends it at once, so this is short: it sets how fast
	// silent sockets are cleared.
	SilentGrace = 100 * time.Millisecond

	// AnsweredGrace is the same for each later message. It must cover a round trip.
	AnsweredGrace = 2 * time.Second

	// DefaultSize is the number of places in a queue, and the most that wait for one
	// in EnterInTurn.
	DefaultSize = 1024

	// RetryInterval is the pause while no handshake can be evicted.
	RetryInterval = 10 * time.Millisecond
)

// ErrEvicted is the reason to give for a handshake that the queue has evicted.
var ErrEvicted = errors.New("keyaknet: handshake dropped: the client was idle and the listener is full")

// A Queue caps the connections that a server holds before it hands them to its
// application. When it is full, it evicts a handshake whose client has stalled.
//
// For each connection, call Enter, run the handshake through the result of
// Watch, call Done on that, and call Leave once the connection is handed over or
// closed.
type Queue struct {
	places chan struct{} // holds a token for each connection
	turn   chan struct{} // holds a token for the caller of EnterInTurn that is first

	mu       sync.Mutex // guards the lists, and each Handshake's position in them
	silent   list.List  // handshakes that await the first message, oldest first
	answered list.List  // those that await a later one, oldest first
	waiting  list.List  // a context.CancelFunc for each call of EnterInTurn, oldest first
}

// NewQueue returns a queue with size places, or DefaultSize if size is not positive.
func NewQueue(size int) *Queue {
	if size <= 0 {
		size = DefaultSize
	}
	return &Queue{places: make(chan struct{}, size), turn: make(chan struct{}, 1)}
}

// Enter waits for a place, and reports whether it got one before ctx ended.
func (q *Queue) Enter(ctx context.Context) bool {
	for {
		select {
		case q.places <- struct{}{}:
			return true
		default:
		}
		q.evictOne()
		select {
		case q.places <- struct{}{}:
			return true
		case <-time.After(RetryInterval):
		case <-ctx.Done():
			return false
		}
	}
}

// EnterInTurn is Enter for a server that goes on accepting while the queue is full,
// so that connections wait here and not in the kernel's backlog. They get places
// in order. When more than DefaultSize wait, the oldest is turned away.
func (q *Queue) EnterInTurn(ctx context.Context) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	q.mu.Lock()
	waiter := q.waiting.PushBack(cancel)
	if q.waiting.Len() > DefaultSize {
		q.waiting.Remove(q.waiting.Front()).(context.CancelFunc)()
	}
	q.mu.Unlock()
	defer func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.waiting.Remove(waiter)
	}()
	select {
	case q.turn <- struct{}{}:
		defer func() { <-q.turn }()
		return q.Enter(ctx)
	case <-ctx.Done():
		return false
	}
}

// Leave gives back the place that Enter took.
func (q *Queue) Leave() { <-q.places }

// MakeRoom is for a server that has run out of descriptors. It evicts a
// handshake, or else pauses for RetryInterval.
func (q *Queue) MakeRoom(ctx context.Context) {
	if !q.evictOne() {
		select {
		case <-time.After(RetryInterval):
		case <-ctx.Done():
		}
	}
}

// evictOne evicts the idlest handshake, if one has used up its grace.
func (q *Queue) evictOne() bool {
	q.mu.Lock()
	h := overdue(&q.silent, SilentGrace)
	if h == nil {
		h = overdue(&q.answered, AnsweredGrace)
	}
	if h != nil {
		h.moveTo(nil)
	}
	q.mu.Unlock()
	if h != nil {
		h.evict()
	}
	return h != nil
}

// overdue returns the oldest handshake past its grace that waits for its client.
func overdue(handshakes *list.List, grace time.Duration) *Handshake {
	for e := handshakes.Front(); e != nil; e = e.Next() {
		switch h := e.Value.(*Handshake); {
		case time.Since(h.since) < grace:
			return nil
		case h.reading.Load():
			return h
		}
	}
	return nil
}

// A Handshake is the transport of one handshake in a Queue. From the reads and
// writes that pass through it, the queue learns which end is being waited for.
// It allows one Read or Write at a time.
type Handshake struct {
	queue     *Queue
	transport io.ReadWriter
	evict     func()
	next      *list.List  // the list to join at the next Read, if any
	reading   atomic.Bool // if not, the server is the slow end

	list    *list.List // nil while it cannot be evicted
	element *list.Element
	since   time.Time
	done    bool
}

// Watch returns the transport to run a handshake over. The queue may call evict,
// from Enter or MakeRoom, to fail that handshake and close its connection. evict
// must not wait long, and must do nothing if the handshake has just succeeded.
func (q *Queue) Watch(transport io.ReadWriter, evict func()) *Handshake {
	return &Handshake{queue: q, transport: transport, evict: evict, next: &q.silent}
}

// Done says that the handshake has ended, and is no longer to be evicted. It may
// be called during a Read or Write.
func (h *Handshake) Done() {
	h.queue.mu.Lock()
	defer h.queue.mu.Unlock()
	h.moveTo(nil)
	h.done = true
}

// moveTo puts h at the back of to, or in no list. h.queue.mu is held.
func (h *Handshake) moveTo(to *list.List) {
	if h.done {
		return
	}
	if h.list != nil {
		h.list.Remove(h.element)
	}
	if h.list = to; to != nil {
		h.element, h.since = to.PushBack(h), time.Now()
	}
}

// Read starts the clock when the server first waits for a message, so that its own
// delays are not held against the client, and sending byte by byte gains nothing.
func (h *Handshake) Read(p []byte) (int, error) {
	if h.next != nil {
		h.queue.mu.Lock()
		h.moveTo(h.next)
		h.queue.mu.Unlock()
		h.next = nil
	}
	h.reading.Store(true)
	defer h.reading.Store(false)
	return h.transport.Read(p)
}

func (h *Handshake) Write(p []byte) (int, error) {
	h.next = &h.queue.answered
	return h.transport.Write(p)
}
