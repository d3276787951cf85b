package resume

import (
	"cmp"
	"context"
	"crypto/hmac"
	"errors"
	"fmt"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/resumable"
	"github.com/keyaknet/keyaknet/internal/route"
)

// exchangeTimeout limits the frames with which a link begins.
const exchangeTimeout = 15 * time.Second

// Dial starts a session with a server that uses [NewListener]. It calls dial once
// now, and returns its error if it fails. ctx has no effect after that.
//
// dial is called again whenever the session needs a link, and must return a new
// channel each time. Up to four calls may overlap. It should pass its context on to
// [channel.DialContext] or [channel.Conn.HandshakeContext]. They then ask for the
// server's key by name, and the former tries the address that last worked, with the
// host's name beside it.
//
// What dial meets at the session's own address decides how long the session is kept:
//
//   - A timeout, a failed look-up, a missing route, a false certificate or an answer
//     that is not keyaknet says nothing about the server.
//   - [ErrRefused] ends a session that is away.
//   - [ErrSessionLost], or other keys, mean that another process has answered.
//   - Any other error counts against Config.Grace, straight after a link was closed.
func Dial(ctx context.Context, dial func(context.Context) (*channel.Conn, error), config *Config) (*Conn, error) {
	cfg, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	conn, attempt, err := handshake(ctx, dial, route.Route{}, route.Keys{})
	if err != nil {
		return nil, err
	}
	owner := route.OwnerOf(ctx)
	ownKey, _ := attempt.NotedKeys()
	r := &redialer{
		dial: dial, servers: owner.Servers, home: newHome(attempt.Taken()),
		keys: route.Keys{Own: ownKey, Peer: conn.ConnectionState().Peer},
	}
	if owner.Reached != nil {
		owner.Reached(r.home.route.Place())
	}
	var c *Conn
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
		return nil, explainExchange(err)
	}
	r.start(c)
	c.start(conn)
	return c, nil
}

// explainExchange is for a server that has completed the handshake, and then failed.
func explainExchange(err error) error {
	switch {
	case errors.Is(err, ErrProtocol):
		return fmt.Errorf("%w; %w", err, resumable.ErrOneEnd)
	case isAny(err, context.Canceled, ErrSessionLost, errSuperseded):
		return err
	}
	return netconn.Explain(err, fmt.Errorf("resume: no answer on a new link (%w); if that lasts, %v", err, resumable.ErrOneEnd)) //nolint:errorlint // it is only a guess
}

// exchange runs the frames that begin a link. It closes conn unless they succeed,
// in time and before the end of ctx.
func exchange(ctx context.Context, conn *channel.Conn, run func() error) error {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = conn.Reset() })
	err := cmp.Or(ctx.Err(), conn.Handshake()) // the reset would come too late to keep the first frame back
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
		c.countJoin()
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

	if err != nil {
		err = explainExchange(err)
	}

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
