package mux

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/admission"
	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/pki"
)

var (
	errDisplaced = linkLost(errors.New("the listener is full, and its peer had the most sessions"))
	errReplaced  = linkLost(errors.New("it was away, and a new session of its peer needed the place"))
)

// A Listener is a [net.Listener] of the streams of many sessions. Its methods may
// be called concurrently.
type Listener struct {
	front   *netconn.Listener
	cfg     Config
	log     *zap.Logger    // sampled, since peers choose how much there is to say
	running sync.WaitGroup // acceptLoop, and serve for each session

	mu       sync.Mutex                                 // guards the rest; taken before a Session's
	sessions map[peerID]map[*Session]context.CancelFunc // each with the end of its serve
	count    int
}

// A peerID is a peer's certified name, or its key or, without a channel, its host.
type peerID struct {
	holder pki.Holder
	host   string
}

func peerOf(conn net.Conn) peerID {
	if state, ok := channel.StateOf(conn); ok {
		return peerID{holder: pki.Of(state).Holder(state.Peer)}
	}
	if addr, ok := conn.RemoteAddr().(*net.TCPAddr); ok {
		return peerID{host: addr.IP.String()}
	}
	return peerID{}
}

// NewListener starts a session, as [Server] does, on each connection that inner
// accepts. A fault in cfg is an error of Accept.
//
// It keeps at most Config.MaxSessions. At that cap, a new session replaces one of the
// same peer that is away. Failing that, it replaces the least busy one of the peer that
// has the most, if that peer has at least two more than the newcomer. Otherwise the new
// connection is cut. A peer is a certificate's name, or else a key.
//
// Up to Config.MaxStreams streams of a session wait for Accept, and the sessions
// take turns.
func NewListener(inner net.Listener, cfg *Config) *Listener {
	l := &Listener{front: netconn.NewListener(inner), sessions: make(map[peerID]map[*Session]context.CancelFunc)}
	var err error
	if l.cfg, err = cfg.withDefaults(); err != nil {
		l.front.Stop(err)
		return l
	}
	l.log = admission.Sampled(l.cfg.Logger)
	l.running.Go(l.acceptLoop)
	return l
}

// Accept returns the next stream that a peer has opened, as a [*Stream].
func (l *Listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.front.Accept()
		st, ok := conn.(*Stream)
		if !ok || !st.session.isRevoked() {
			return conn, err
		}
		_ = st.Reset() // its peer was removed while it was on offer
	}
}

// Addr returns the inner listener's address.
func (l *Listener) Addr() net.Addr { return l.front.Addr() }

// Close closes the inner listener, and tells each peer to open no more streams.
// Streams that Accept has returned go on, and those that it has not are refused. Each
// session ends when its last stream has, and Close does not wait for that.
func (l *Listener) Close() error {
	l.front.Stop(net.ErrClosed)
	l.eachSession(func(s *Session) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.goAway()
	})
	return l.front.Close()
}

// Shutdown closes the listener if it is open, and waits until every session has
// ended. Call it before the program exits, since a stream's last bytes may still be
// queued when its Close returns. If ctx ends first, Shutdown cuts the sessions and
// returns the context's error.
func (l *Listener) Shutdown(ctx context.Context) error {
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = l.Close() // a server that has stopped has done so already
		l.running.Wait()
	}()
	select {
	case <-ended:
		return nil
	case <-ctx.Done():
		l.front.Stop(net.ErrClosed)
		l.eachSession(func(s *Session) { s.disconnect(net.ErrClosed) })
		return ctx.Err()
	}
}

func (l *Listener) eachSession(f func(*Session)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, sessions := range l.sessions {
		for s := range sessions {
			f(s)
		}
	}
}

func (l *Listener) acceptLoop() {
	for conn := l.front.Next(nil); conn != nil; conn = l.front.Next(nil) {
		if !l.admit(conn) {
			netconn.NewCloser(conn).Reset()
		}
	}
}

// admit starts a session on conn, if there is room for it.
func (l *Listener) admit(conn net.Conn) bool {
	peer := peerOf(conn)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.front.Context().Err() != nil {
		return false
	}
	if l.count == l.cfg.MaxSessions && !l.replaceAbsent(peer) && !l.makeRoom(peer) {
		l.log.Warn("session refused: the listener is at Config.MaxSessions", zap.Stringer("remote", conn.RemoteAddr()))
		return false
	}
	s, err := Server(conn, &l.cfg)
	if err != nil {
		l.front.Stop(err)
		return false
	}
	ctx, cancel := context.WithCancel(context.Background())
	if l.sessions[peer] == nil {
		l.sessions[peer] = make(map[*Session]context.CancelFunc)
	}
	l.sessions[peer][s] = cancel
	l.count++
	l.running.Go(func() {
		l.serve(ctx, s)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.remove(peer, s)
	})
	return true
}

// replaceAbsent cuts the session of newcomer that has been away longest, if it has one. That
// may be all that is left of it after a restart. l.mu is held.
func (l *Listener) replaceAbsent(newcomer peerID) bool {
	var longest *Session
	var since time.Time
	for s := range l.sessions[newcomer] {
		if status := s.resumable.Status(); status.Away() && (longest == nil || status.AwaySince.Before(since)) {
			longest, since = s, status.AwaySince
		}
	}
	if longest != nil {
		longest.disconnect(errReplaced)
		l.remove(newcomer, longest)
	}
	return longest != nil
}

// makeRoom cuts a session for the sake of newcomer, if that makes the shares more
// even. l.mu is held.
func (l *Listener) makeRoom(newcomer peerID) bool {
	greatest := newcomer
	for peer, sessions := range l.sessions {
		if len(sessions) > len(l.sessions[greatest]) {
			greatest = peer
		}
	}
	if len(l.sessions[greatest]) < len(l.sessions[newcomer])+2 {
		return false
	}
	var idlest *Session
	var fewest int
	for s := range l.sessions[greatest] {
		if n := s.NumStreams(); idlest == nil || n < fewest {
			idlest, fewest = s, n
		}
	}
	l.log.Warn("session displaced: the listener is at Config.MaxSessions", zap.Stringer("remote", idlest.conn.RemoteAddr()))
	idlest.disconnect(errDisplaced)
	l.remove(greatest, idlest)
	return true
}

// remove frees the place of s, if it still has one. l.mu is held.
func (l *Listener) remove(peer peerID, s *Session) {
	if cancel, ok := l.sessions[peer][s]; ok {
		cancel()
		l.count--
		if delete(l.sessions[peer], s); len(l.sessions[peer]) == 0 {
			delete(l.sessions, peer)
		}
	}
}

// serve passes the streams of s to Accept, and returns when s is over. It offers
// one at a time, which is what makes the sessions take turns.
func (l *Listener) serve(ctx context.Context, s *Session) {
	defer context.AfterFunc(l.front.Context(), s.drain)()
	for {
		st, err := s.AcceptStream(ctx)
		if err != nil {
			break
		}
		if !l.front.Offer(ctx, st) {
			s.mu.Lock()
			st.refuse()
			s.mu.Unlock()
		}
	}
	<-s.stopped
}
