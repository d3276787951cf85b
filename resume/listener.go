package resume

import (
	"context"
	"crypto/hmac"
	"fmt"
	"net"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/pki"
)

// NewListener returns a listener whose Accept gives a [*Conn] for each new session.
// Links that join an existing one are dealt with in the background. inner must
// yield channels, as [channel.Listen] does. A fault in cfg is an error of Accept.
//
// At most 1,024 links may be starting, or waiting for Accept. At that cap, the key
// or certified name that has the most loses its oldest.
//
// Closing the listener closes inner. Sessions then last as long as their links:
// none can come back, so those that are away end at once.
func NewListener(inner net.Listener, cfg *Config) net.Listener {
	l := &listener{front: netconn.NewListener(inner), registry: newRegistry()}
	if cfg != nil {
		l.cfg = *cfg
	}
	if _, err := cfg.withDefaults(); err != nil {
		l.front.Stop(err)
		return l
	}
	go l.acceptLoop()
	return l
}

type listener struct {
	front    *netconn.Listener
	cfg      Config
	registry *registry
	starting startingLinks
}

func (l *listener) Addr() net.Addr { return l.front.Addr() }

func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.front.Accept()
		c, ok := conn.(*Conn)
		if !ok {
			return nil, err
		}
		c.mu.Lock()
		removed := c.endIfUnlisted() // while it was on offer
		c.mu.Unlock()
		if !removed {
			return c, nil
		}
	}
}

func (l *listener) Close() error {
	l.front.Stop(net.ErrClosed)
	l.registry.close()
	return l.front.Close()
}

func (l *listener) acceptLoop() {
	defer l.registry.close()
	for accepted := l.front.Next(nil); accepted != nil; accepted = l.front.Next(nil) {
		conn, isChannel := accepted.(*channel.Conn)
		if !isChannel {
			netconn.NewCloser(accepted).Reset()
			l.front.Stop(fmt.Errorf("resume: the listener gave a %T, not a channel; make channel.NewListener its outermost layer", accepted))
			return
		}
		state := conn.ConnectionState()
		ctx, done := l.starting.add(context.Background(), pki.Of(state).Holder(state.Peer))
		go func() {
			defer done()
			l.serve(ctx, conn)
		}()
	}
}

// serve takes a link from its first frame to its session. A client that fails is
// none of Accept's business.
func (l *listener) serve(ctx context.Context, conn *channel.Conn) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outlastClose := context.AfterFunc(l.front.Context(), cancel)
	defer outlastClose()
	var then func()
	_ = exchange(ctx, conn, func() error {
		f, err := readFrame(conn)
		switch {
		case f.isMuxGreeting(): // an answer lets that client name the mistake
			_, _ = conn.Write(appendHeader(nil, frameUnknown, 0))
		case err != nil:
		case f.kind == frameOpen:
			then, err = l.open(ctx, conn, parseTerms(f.body))
		case f.kind == frameJoin && outlastClose(): // the client leaves its old link once it has our proof
			then, err = l.join(conn, parseJoin(f.body))
		default:
			err = f.unexpected()
		}
		return err
	})
	if then != nil {
		then() // even if the link has just been closed: its session finds that out
	}
}

// open begins a session, and returns the function that starts it.
func (l *listener) open(ctx context.Context, conn *channel.Conn, theirs terms) (then func(), err error) {
	config := &l.cfg
	if config.GetConfig != nil {
		config = config.GetConfig()
	}
	cfg, err := config.withDefaults()
	if err != nil {
		return func() {
			_ = conn.Reset()
			l.front.Report(err)
		}, nil
	}
	id, err := newIdentity(conn.ConnectionState())
	if err != nil {
		return nil, err
	}
	// The session is known before the client hears of it, and might ask to join.
	c := newConn(cfg, theirs, id, l.registry)
	c.latest = conn
	l.registry.add(c)
	_, err = conn.Write(cfg.terms().answer(theirs).appendTo(nil, frameOpened))
	return func() {
		c.start(conn)
		if err != nil || !l.front.Offer(ctx, c) {
			_ = c.Reset()
		}
	}, nil
}

// join checks a client's proof, gives ours, and waits for the client to switch. It
// returns the function that switches this end.
func (l *listener) join(conn *channel.Conn, j join) (then func(), err error) {
	state := conn.ConnectionState()
	c := l.registry.find(state.Peer, j.id)
	var proof []byte
	if c != nil {
		proof = c.answerJoin(state, j)
	}
	if proof == nil {
		_, err = conn.Write(appendHeader(nil, frameUnknown, 0))
		return func() { conn.Close() }, err
	}
	began := time.Now()
	f, err := roundTrip(conn, append(appendHeader(nil, frameProof, proofSize), proof...))
	if err == nil && f.kind != frameAck {
		err = f.unexpected()
	}
	if err != nil {
		return nil, err
	}
	took := time.Since(began)
	return func() {
		c.mu.Lock()
		joined := c.err == nil && j.attempt > c.attempt
		if joined {
			stated := parseAck(f.body)
			c.attempt, c.roundTrip = j.attempt, took
			c.discard(c.detach())
			if stated.hearsNothing { // so this is no change of keys
				c.goAway(errPeerHearsNothing, false)
			}
			c.countJoin()
			joined = c.switchTo(conn, stated) == nil
		}
		c.mu.Unlock()
		if !joined {
			_ = conn.Reset()
		}
	}, nil
}

// answerJoin returns the server's proof if the client's is right, and else nil.
func (c *Conn) answerJoin(state channel.ConnectionState, j join) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	theirs, ours, err := c.identity.proofs(state, j.attempt)
	if c.err != nil || err != nil || !hmac.Equal(j.proof, theirs) {
		return nil
	}
	return ours
}
