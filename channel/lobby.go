package channel

import (
	"container/list"
	"context"
	"errors"
	"sync"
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
// handshake, so that it sees when the server first answers.
type guest struct {
	conn  *Conn
	lobby *lobby
	queue *list.List // nil once it can no longer be evicted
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

func overdue(queue *list.List, grace time.Duration) *guest {
	if oldest := queue.Front(); oldest != nil {
		if g := oldest.Value.(*guest); time.Since(g.since) >= grace {
			return g
		}
	}
	return nil
}

// watch starts the clock for conn. It is called just before the first read, so
// that our own delays under load are not held against the client.
func (l *lobby) watch(conn *Conn) *guest {
	g := &guest{conn: conn, lobby: l}
	l.mu.Lock()
	defer l.mu.Unlock()
	g.moveTo(&l.silent)
	return g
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

// settle ends the watch.
func (g *guest) settle() {
	g.lobby.mu.Lock()
	defer g.lobby.mu.Unlock()
	g.moveTo(nil)
}

func (g *guest) Read(p []byte) (int, error) { return g.conn.transport.Read(p) }

func (g *guest) Write(p []byte) (int, error) {
	g.lobby.mu.Lock()
	if g.queue == &g.lobby.silent {
		g.moveTo(&g.lobby.answered)
	}
	g.lobby.mu.Unlock()
	return g.conn.transport.Write(p)
}
