package resume

import (
	"context"
	"crypto/hmac"
	"errors"
	"fmt"
	"time"

	"github.com/keyaknet/keyaknet/channel"
)

// exchangeTimeout limits the frames with which a link begins.
const exchangeTimeout = 15 * time.Second

// Dial starts a session with a server that uses [NewListener]. It calls dial once
// now, and returns its error if it fails. ctx has no effect after that.
//
// dial is called again whenever the session needs a link, and must return a new
// channel to the same server each time, with the same key. Up to four calls may
// overlap. Its errors decide how long the session is kept:
//
//   - A timeout, a failed look-up or a missing route says nothing about the server.
//   - [ErrRefused] ends a session that is away.
//   - [ErrSessionLost] means that another process has answered.
//   - Any other error counts against Config.Grace, if the last link was closed.
func Dial(ctx context.Context, dial func(context.Context) (*channel.Conn, error), config *Config) (*Conn, error) {
	cfg, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	conn, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	var c *Conn
	r := &redialer{dial: dial}
	err = exchange(ctx, conn, func() error {
		began := time.Now()
		f, err := roundTrip(conn, cfg.terms().appendTo(nil, frameOpen))
		if err != nil {
			return err
		}
		if f.kind != frameOpened {
			return f.unexpected()
		}
		id, err := newIdentity(conn.ConnectionState())
		c = newConn(cfg, parseTerms(f.body), id, r)
		c.roundTrip = time.Since(began)
		return err
	})
	if err != nil {
		return nil, err
	}
	r.start(c)
	c.start(conn)
	return c, nil
}

// exchange runs the frames that begin a link. It closes conn unless they succeed,
// in time and before the end of ctx.
func exchange(ctx context.Context, conn *channel.Conn, run func() error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, exchangeTimeout,
		fmt.Errorf("resume: the peer did not answer on a new link; do both ends run package resume? (%w)", context.DeadlineExceeded))
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = conn.Reset() })
	err := conn.Handshake()
	if err == nil {
		_ = conn.SetDeadline(time.Time{}) // one that was meant for the dial
		err = run()
	}
	if !stop() {
		return context.Cause(ctx)
	}
	if err != nil {
		_ = conn.Reset()
	}
	return err
}

// roundTrip sends a frame, and returns the answer.
func roundTrip(conn *channel.Conn, request []byte) (frame, error) {
	if _, err := conn.Write(request); err != nil {
		return frame{}, err
	}
	return readFrame(conn)
}

// join moves the session to conn, as the given attempt. The old link is left alone
// until the server has proved that it has the session, and stays open until it
// has switched too, so that it does not take a close for a failure.
func (c *Conn) join(conn *channel.Conn, attempt uint64) error {
	var old *channel.Conn
	var stated ack
	var took time.Duration
	err := exchange(c.ctx, conn, func() error {
		began := time.Now()
		if err := c.exchangeProofs(conn, attempt); err != nil {
			return err
		}
		took = time.Since(began)

		c.mu.Lock()
		if c.attempt > attempt {
			c.mu.Unlock()
			return errSuperseded
		}
		c.attempt, old = attempt, c.detach()
		ours := c.nextAck()
		c.mu.Unlock()

		f, err := roundTrip(conn, ours.appendTo(nil))
		if err == nil && f.kind != frameAck {
			err = f.unexpected()
		}
		if err == nil {
			stated = parseAck(f.body)
		}
		return err
	})

	c.mu.Lock()
	defer c.mu.Unlock()
	c.discard(old)
	switch {
	case err != nil && c.attempt == attempt:
		c.goAway(err, !c.away() && !isUnreachable(err))
	case err != nil:
	case c.attempt != attempt || c.err != nil:
		err = errSuperseded
	default:
		c.roundTrip = took
		err = c.switchTo(conn, stated)
	}
	if err != nil {
		c.discard(conn)
	}
	return err
}

func (c *Conn) exchangeProofs(conn *channel.Conn, attempt uint64) error {
	state := conn.ConnectionState()
	c.mu.Lock()
	peer, id, over := c.identity.peer, c.identity.id, c.err
	ours, theirs, err := c.identity.proofs(state, attempt)
	c.mu.Unlock()
	if err := errors.Join(over, err); err != nil {
		return err
	}
	if state.Peer != peer {
		return fmt.Errorf("%w: it has the key %v, not %v", ErrSessionLost, state.Peer, peer)
	}
	switch f, err := roundTrip(conn, join{id, attempt, ours}.appendTo(nil)); {
	case err != nil:
		return err
	case f.kind == frameUnknown:
		return ErrSessionLost
	case f.kind != frameProof:
		return f.unexpected()
	case !hmac.Equal(f.body, theirs):
		return fmt.Errorf("%w: its proof is wrong", ErrSessionLost)
	}
	return nil
}
