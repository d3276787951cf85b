package mux

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/timing"
)

const (
	// dialLimit bounds one attempt at a session, and the wait of a caller that has no
	// deadline. net/http's dials have none, and would pile up during an outage.
	dialLimit = 30 * time.Second

	// A session that ends sooner than this does not shorten the pauses between attempts.
	stableAfter = time.Second
)

var errDialerClosed = fmt.Errorf("mux: the dialer is closed: %w", net.ErrClosed)

// A Dialer opens streams on one session, which it makes when there is a caller and
// no usable one. Its methods may be called concurrently.
type Dialer struct {
	dial  func(context.Context) (net.Conn, error)
	cfg   Config
	ctx   context.Context // its cause is what Open returns from then on
	stop  context.CancelCauseFunc
	pause timing.Backoff // belongs to maintain

	mu         sync.Mutex // guards the rest; taken before a Session's
	current    *Session
	sessions   map[*Session]struct{} // current, and those that drain
	failure    error                 // of the latest attempt
	refused    bool                  // failure is a refusal, and the pause after it is not over
	changed    chan struct{}         // closed after each attempt
	callers    int                   // that wait for changed
	maintained bool                  // maintain is running
}

// NewDialer returns a Dialer whose sessions run, as by [Client], on connections
// from dial. It calls dial from one goroutine at a time, with a context that
// covers only the dial. A fault in cfg is an error of Open.
func NewDialer(dial func(context.Context) (net.Conn, error), cfg *Config) *Dialer {
	d := &Dialer{dial: dial, sessions: make(map[*Session]struct{}), changed: make(chan struct{})}
	d.ctx, d.stop = context.WithCancelCause(context.Background())
	var err error
	if d.cfg, err = cfg.withDefaults(); err != nil {
		d.stop(err)
	}
	return d
}

// Open starts a stream, as [Session.Open] does. If the session has ended or the
// server is draining it, Open waits for another. All callers share one attempt, and
// the pauses between attempts grow from 0.1 to 5 seconds.
//
// Open gives up when ctx ends, or after 30 seconds if ctx has no deadline, with an
// error that also matches that of the latest attempt. It fails at once if the ends'
// configs do not fit, as when a key is refused.
func (d *Dialer) Open(ctx context.Context) (*Stream, error) {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, dialLimit)
		defer cancel()
	}
	for {
		s, err := d.awaitSession(ctx)
		if err != nil {
			return nil, err
		}
		if st, err := s.Open(ctx); err == nil || isUsable(s) {
			return st, err
		}
	}
}

// DialContext is Open for clients that take a dial function, such as those of
// net/http and of databases. It ignores network and addr. The connection is a [*Stream].
func (d *Dialer) DialContext(ctx context.Context, _, _ string) (net.Conn, error) {
	return asConn(d.Open(ctx))
}

// Close fails waiting and later calls, and closes the sessions as [Session.Close] does.
func (d *Dialer) Close() error {
	d.stop(errDialerClosed)
	d.mu.Lock()
	sessions := d.sessions
	d.sessions, d.current = nil, nil
	d.mu.Unlock()
	if sessions == nil {
		return errDialerClosed
	}
	results := make(chan error)
	for s := range sessions {
		go func() { results <- s.Close() }()
	}
	var errs []error
	for range sessions {
		if err := <-results; !errors.Is(err, net.ErrClosed) || errors.Is(err, ErrLinkLost) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func isUsable(s *Session) bool { return s != nil && !isClosed(s.done) && !isClosed(s.draining) }

func (d *Dialer) awaitSession(ctx context.Context) (*Session, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for {
		switch {
		case d.ctx.Err() != nil:
			return nil, context.Cause(d.ctx)
		case ctx.Err() != nil && d.failure != nil:
			return nil, fmt.Errorf("mux: no session: %w; the latest attempt: %w", ctx.Err(), d.failure)
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case isUsable(d.current):
			return d.current, nil
		case d.refused:
			return nil, d.failure
		case !d.maintained:
			d.maintained = true
			go d.maintain()
		}
		changed := d.changed
		d.callers++
		d.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		case <-d.ctx.Done():
		}
		d.mu.Lock()
		d.callers--
	}
}

// maintain makes one session after another, for as long as callers wait for them.
// An attempt outlives the caller that began it, so that callers with little
// patience still get a session on a slow link.
func (d *Dialer) maintain() {
	for d.stillWanted() {
		s, err := d.connect()
		if d.publish(s, err) {
			began := time.Now()
			select {
			case <-s.done:
			case <-s.draining:
			}
			go d.retire(s)
			if time.Since(began) >= stableAfter {
				d.pause = timing.Backoff{}
			}
		}
		select {
		case <-time.After(d.pause.Next()):
		case <-d.ctx.Done():
		}
	}
}

func (d *Dialer) stillWanted() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.current, d.refused = nil, false
	d.maintained = d.callers > 0 && d.ctx.Err() == nil
	return d.maintained
}

// connect returns a session on which the server has spoken. One that the server
// turns away thus counts as a failed attempt, and costs no caller its stream.
func (d *Dialer) connect() (*Session, error) {
	ctx, cancel := context.WithTimeout(d.ctx, dialLimit)
	defer cancel()
	conn, err := d.dial(ctx)
	if err != nil {
		return nil, err
	}
	s, err := Client(conn, &d.cfg)
	if err != nil {
		netconn.NewCloser(conn).Reset()
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.await(ctx, func() bool { return s.greeted || s.err != nil }) != nil {
		s.stopUsingConn(linkLost(errors.New("the server has not answered; does it run mux?")), false)
	}
	return s, s.err
}

// publish tells the callers of an attempt's outcome, and reports whether s is now
// the current session.
func (d *Dialer) publish(s *Session, err error) bool {
	if err != nil {
		d.cfg.Logger.Debug("no session", zap.Error(err))
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure, d.refused = err, isRefusal(err)
	close(d.changed)
	d.changed = make(chan struct{})
	switch {
	case err != nil:
		return false
	case d.ctx.Err() != nil:
		s.disconnect(net.ErrClosed)
		return false
	}
	d.current, d.sessions[s] = s, struct{}{}
	return true
}

// retire lets the streams of s finish, and then forgets it.
func (d *Dialer) retire(s *Session) {
	s.drain()
	<-s.stopped
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.sessions, s)
}

// isRefusal reports whether err will recur until one end changes its config.
func isRefusal(err error) bool {
	_, untrusted := errors.AsType[*channel.UntrustedPeerError](err)
	return untrusted || slices.ContainsFunc([]error{
		channel.ErrRefused, channel.ErrKeyMismatch, channel.ErrNoCommonInstance, channel.ErrNoCommonProtocol,
		channel.ErrVersion, channel.ErrNotKeyaknet,
	}, func(kind error) bool { return errors.Is(err, kind) })
}
