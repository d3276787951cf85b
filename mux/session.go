package mux

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/resumable"
)

// A Session carries streams over one connection, which it owns. It is a
// [net.Listener] of the streams that the peer opens; note that closing it, as
// servers do with a listener, also ends those streams. Its methods may be
// called concurrently.
type Session struct {
	conn      net.Conn
	closer    *netconn.Closer      // the only way to close conn
	direct    rawsock.DirectWriter // to conn; may be nil
	sendQueue *rawsock.SendQueue   // beneath conn
	resumable resumable.Session    // what conn is, if it resumes
	cfg       Config
	isClient  bool
	yamux     *yamuxSession
	started   time.Time
	in        inbound
	sent      atomic.Uint64 // see BytesSent

	done         chan struct{} // closed when err is set
	draining     chan struct{} // see Draining; closed under mu
	disconnected chan struct{} // closed when there is no more use for conn
	sendEnded    chan struct{} // closed when sendLoop has
	stopped      chan struct{} // closed when takeApart has closed conn, or given up waiting

	// mu guards the rest, and the state of every Stream. Nobody holds it while
	// calling conn, or a yamux method that may write a frame.
	mu                 sync.Mutex
	changed            sync.Cond // for Open, Accept and Shutdown
	out                outbound
	rations            rations
	streams            map[uint32]*Stream
	ours, theirs       int                  // streams, by who opened them
	unacknowledged     int                  // see maxUnacknowledged
	finishedUnanswered map[uint32]time.Time // those of them that we have closed, and since when
	backlog            []*Stream            // opened by the peer, not yet accepted
	released           []*Stream            // gone from streams, still known to yamux
	spare              int                  // what is left of the window budget
	pings              map[uint32]chan struct{}
	roundTrips         roundTrips
	watch              linkWatch
	probe              speedProbe
	peerLimit          peerLimit
	greeted            bool  // a ping or an answer has come, so the peer runs a session
	pingUnanswered     bool  // no answer has come since our last ping
	leaving            bool  // we have sent GoAway
	peerLeaving        bool  // it has
	closed             bool  // by Close or Shutdown
	lostInShutdown     bool  // the link's loss cut streams that Shutdown was waiting for
	revoked            error // see revocation
	orderly            bool  // conn is to be closed, not reset; set with disconnected
	err                error // why the session ended
}

// Client starts a session on conn. The other end must call [Server]; apart from
// that, the two are alike.
func Client(conn net.Conn, cfg *Config) (*Session, error) { return start(conn, cfg, true) }

// Server starts a session on conn, whose other end calls [Client].
func Server(conn net.Conn, cfg *Config) (*Session, error) { return start(conn, cfg, false) }

func start(conn net.Conn, config *Config, isClient bool) (*Session, error) {
	cfg, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	s := &Session{
		conn: conn, closer: netconn.NewCloser(conn), direct: rawsock.DirectWriterOf(conn),
		sendQueue: rawsock.NewSendQueue(conn), resumable: resumable.Of(conn), cfg: cfg, isClient: isClient, started: time.Now(),
		done: make(chan struct{}), draining: make(chan struct{}),
		disconnected: make(chan struct{}), sendEnded: make(chan struct{}), stopped: make(chan struct{}),
		streams: make(map[uint32]*Stream), pings: make(map[uint32]chan struct{}),
		finishedUnanswered: make(map[uint32]time.Time), spare: cfg.WindowBudget,
	}
	s.changed.L = &s.mu
	s.in.session = s
	s.out.init(&s.mu)

	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.startYamux(); err != nil {
		return nil, err
	}
	s.sendPing() // measures the round trip while the link is still empty
	s.watchLink()
	go s.sendLoop()
	return s, nil
}

// Accept is AcceptStream for [net.Listener]. The connection is a [*Stream].
func (s *Session) Accept() (net.Conn, error) { return asConn(s.AcceptStream(context.Background())) }

// AcceptStream returns the next stream that the peer has opened. Streams that
// arrived before the link ended, or before Shutdown, are still returned, unless a
// [channel.PeerList] has removed the peer. During a Shutdown it fails only once the
// streams have ended, since a server such as http.Serve answers that failure with Close.
func (s *Session) AcceptStream(ctx context.Context) (*Stream, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.await(ctx, func() bool { return len(s.backlog) > 0 || s.err != nil })
	switch {
	case err != nil:
		return nil, err
	case s.closed:
		return nil, net.ErrClosed
	case s.revocation() != nil:
		return nil, s.revoked
	case len(s.backlog) > 0:
		st := s.backlog[0]
		s.backlog[0] = nil
		s.backlog = s.backlog[1:]
		return st, nil
	}
	return nil, s.err
}

// await waits until ready or the end of ctx. s.mu is held.
func (s *Session) await(ctx context.Context, ready func() bool) error {
	if ctx.Err() != nil || ready() {
		return ctx.Err()
	}
	defer context.AfterFunc(ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.changed.Broadcast()
	})()
	for ctx.Err() == nil && !ready() {
		s.changed.Wait()
	}
	return ctx.Err()
}

// admit decides about a stream that the peer opens. s.mu is held.
func (s *Session) admit(id uint32) (*Stream, error) {
	switch {
	case id == 0 || s.isOurs(id):
		return nil, protocolError("it opened a stream with one of our IDs; one end must be Client and the other Server")
	case s.streams[id] != nil:
		return nil, protocolError("it opened a stream twice")
	case s.leaving || max(s.theirs, len(s.backlog)) >= s.cfg.MaxStreams:
		s.cfg.Logger.Debug("stream refused", zap.Int("open", s.theirs), zap.Bool("shutting down", s.leaving))
		s.out.refuse(id)
		return nil, nil
	}
	s.theirs++
	s.out.answers++ // yamux is about to send the ACK
	return s.newStream(id), nil
}

func (s *Session) isOurs(id uint32) bool { return (id%2 == 1) == s.isClient }

// Addr returns the connection's local address.
func (s *Session) Addr() net.Addr { return s.conn.LocalAddr() }

// NetConn returns the connection. Reading or writing it breaks the session.
func (s *Session) NetConn() net.Conn { return s.conn }

// BytesSent counts the bytes that the connection has taken: the data of all
// streams, a header of 12 bytes for each frame, and pings.
func (s *Session) BytesSent() uint64 { return s.sent.Load() }

// BytesReceived is like BytesSent, for the bytes read from the connection.
func (s *Session) BytesReceived() uint64 { return s.in.received.Load() }

// NumStreams counts the streams that are neither closed nor over in both
// directions.
func (s *Session) NumStreams() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ours + s.theirs
}

// Done is closed when the session has ended.
func (s *Session) Done() <-chan struct{} { return s.done }

// Err is nil until Done is closed. Then it matches [net.ErrClosed] after Close
// or Shutdown, and else [ErrLinkLost].
func (s *Session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// Draining is closed when the peer has announced that it is closing or shutting
// down, or when this end has used up its stream IDs. Open streams go on, and new
// ones need another session.
func (s *Session) Draining() <-chan struct{} { return s.draining }
