package channel

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A real client's first message follows its connection at once, so the
	// first grace is short: it sets how fast silent sockets are cleared. The
	// second must cover a round trip.
	silentGrace   = 100 * time.Millisecond
	answeredGrace = 2 * time.Second

	// lobbyRetry is the pause while nobody can be sent away.
	lobbyRetry = 10 * time.Millisecond
)

var errEvicted = errors.New("keyaknet: handshake dropped: the client was idle and the listener is full")

// A lobby counts the connections that a listener has not handed over yet, and
// knows which of them to give up first.
type lobby struct {
	places chan struct{} // holds a token for each

	mu       sync.Mutex // guards the queues, and the guests in them
	silent   list.List  // guests that owe their first message, oldest first
	answered list.List  // guests that owe a later one, oldest first
}

// A guest is a connection in its handshake, and the transport for that
// handshake, so that it sees whose turn it is.
type guest struct {
	conn    *Conn
	lobby   *lobby
	next    *list.List  // the queue to join at the next Read, if any
	awaited atomic.Bool // we are in Read; if not, we are the slow end

	queue *list.List // nil while it cannot be evicted
	place *list.Element
	since time.Time
}

func newLobby(size int) *lobby {
	return &lobby{places: make(chan struct{}, size)}
}

// enter waits for a place, and reports whether it got one before ctx ended.
func (l *lobby) enter(ctx context.Context) bool {
	for {
		select {
		case l.places <- struct{}{}:
			return true
		default:
		}
		l.evict()
		select {
		case l.places <- struct{}{}:
			return true
		case <-time.After(lobbyRetry):
		case <-ctx.Done():
			return false
		}
	}
}

func (l *lobby) leave() { <-l.places }

// makeRoom frees a descriptor, or else pauses while others may.
func (l *lobby) makeRoom(ctx context.Context) {
	if !l.evict() {
		select {
		case <-time.After(lobbyRetry):
		case <-ctx.Done():
		}
	}
}

// evict cuts the idlest guest, if one has used up its grace.
func (l *lobby) evict() bool {
	l.mu.Lock()
	g := overdue(&l.silent, silentGrace)
	if g == nil {
		g = overdue(&l.answered, answeredGrace)
	}
	if g != nil {
		g.moveTo(nil)
	}
	l.mu.Unlock()
	if g != nil {
		g.conn.abortHandshake(errEvicted)
	}
	return g != nil
}

// overdue returns the oldest guest past its grace that we are waiting for.
func overdue(queue *list.List, grace time.Duration) *guest {
	for place := queue.Front(); place != nil; place = place.Next() {
		switch g := place.Value.(*guest); {
		case time.Since(g.since) < grace:
			return nil
		case g.awaited.Load():
			return g
		}
	}
	return nil
}

// watch returns the transport for the handshake of conn.
func (l *lobby) watch(conn *Conn) *guest {
	return &guest{conn: conn, lobby: l, next: &l.silent}
}

// moveTo puts g at the back of queue, or in none. g.lobby.mu is held.
func (g *guest) moveTo(queue *list.List) {
	if g.queue != nil {
		g.queue.Remove(g.place)
	}
	if g.queue = queue; queue != nil {
		g.place, g.since = queue.PushBack(g), time.Now()
	}
}

func (g *guest) join(queue *list.List) {
	g.lobby.mu.Lock()
	defer g.lobby.mu.Unlock()
	g.moveTo(queue)
}

// settle ends the watch.
func (g *guest) settle() { g.join(nil) }

// Read starts the clock when we first wait for a flight, so that our own delays
// are not held against the client, and dribbling bytes gains it nothing.
func (g *guest) Read(p []byte) (int, error) {
	if g.next != nil {
		g.join(g.next)
		g.next = nil
	}
	g.awaited.Store(true)
	defer g.awaited.Store(false)
	return g.conn.transport.Read(p)
}

func (g *guest) Write(p []byte) (int, error) {
	g.next = &g.lobby.answered
	return g.conn.transport.Write(p)
}
