package socket

import (
	"cmp"
	"errors"
	"net"
	"slices"
	"sync"
)

// A dialled UDP socket stays open long after its last datagram, since nothing says that it
// was the last. So that such sockets shut nothing out, the idlest are closed when descriptors
// run short. That happens before the last is taken, because files and the resolver need some too.

// ErrEvicted is from the Receive of a dialled UDP socket that was closed to make room.
var ErrEvicted = errors.New("the process is short of sockets, and this was among the idlest")

// evictedAtOnce is how many sockets give way together, which spreads the cost of finding them.
const evictedAtOnce = 32

// evictable holds the dialled UDP sockets of the whole process, whose limit they share.
var evictable targetSet

// withRoom calls open, which opens one socket. It makes room if open fails for lack of
// it, and afterwards if only the reserve is left.
func withRoom[S any](open func() (S, error)) (S, error) {
	s, err := open()
	for isOutOfSockets(err) && evictable.evict() {
		s, err = open()
	}
	if err == nil && !evictable.empty() && onlyReserveLeft() {
		evictable.evict()
	}
	return s, err
}

// A roomyListener accepts through withRoom.
type roomyListener struct{ net.Listener }

func (l roomyListener) Accept() (net.Conn, error) { return withRoom(l.Listener.Accept) }

type targetSet struct {
	mu    sync.Mutex
	conns map[*targetConn]struct{}
}

func (s *targetSet) add(c *targetConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.conns == nil {
		s.conns = make(map[*targetConn]struct{})
	}
	s.conns[c] = struct{}{}
}

func (s *targetSet) remove(c *targetConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
}

func (s *targetSet) empty() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns) == 0
}

// evict closes the idlest sockets, and reports whether there were any. It spares the
// busier half, so that the few that are left on a crowded process do not all go at once.
func (s *targetSet) evict() bool {
	type candidate struct {
		conn     *targetConn
		lastUsed int64
	}
	s.mu.Lock()
	all := make([]candidate, 0, len(s.conns))
	for c := range s.conns {
		all = append(all, candidate{c, c.lastUsed.Load()})
	}
	s.mu.Unlock()
	slices.SortFunc(all, func(a, b candidate) int { return cmp.Compare(a.lastUsed, b.lastUsed) })
	for _, c := range all[:min(evictedAtOnce, (len(all)+1)/2)] {
		c.conn.evicted.Store(true)
		_ = c.conn.Close() // it returns when the descriptor is free
	}
	return len(all) > 0
}
