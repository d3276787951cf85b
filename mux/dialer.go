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
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/internal/pool"
	"github.com/keyaknet/keyaknet/internal/resumable"
)

const (
	// dialLimit bounds one attempt at a session, and the wait of a caller that has no
	// deadline. net/http's dials have none, and would pile up during an outage.
	dialLimit = 30 * time.Second

	// A dial function may take its replicas in turn. So the pauses between attempts stay
	// short, and a caller that wants to fail fast still lets it try a few.
	longestPause  = 3 * time.Second
	failFastAfter = 3
)

var errDialerClosed = fmt.Errorf("mux: the dialer is closed: %w", net.ErrClosed)

// A Dialer opens streams on a session, which it makes when there is a caller and no
// usable one. Its methods may be called concurrently.
type Dialer struct {
	dial func(context.Context) (net.Conn, error)
	cfg  Config
	pool *pool.Pool[pooled]
	stop context.CancelCauseFunc // its cause is what Open returns from then on

	mu       sync.Mutex            // guards the rest
	sessions map[*Session]struct{} // the pool's, and those that drain; nil after Close
}

// NewDialer returns a Dialer whose sessions run, as by [Client], on connections
// from dial. It calls dial from one goroutine at a time, with a context that
// covers only the dial. If a dial hangs for much longer than the last one took, it
// ends that context and calls dial again, which may then choose another replica. A fault
// in cfg is an error of Open.
func NewDialer(dial func(context.Context) (net.Conn, error), cfg *Config) *Dialer {
	ctx, stop := context.WithCancelCause(context.Background())
	d := &Dialer{dial: dial, stop: stop, sessions: make(map[*Session]struct{})}
	var err error
	if d.cfg, err = cfg.withDefaults(); err != nil {
		stop(err)
	}
	d.pool = pool.New(ctx, pool.Config[pooled]{
		Dial: d.connect, MaxAge: d.cfg.MaxSessionAge, Restart: true, LongestPause: longestPause,
		Failed: func(f pool.Failure) time.Duration {
			d.cfg.Logger.Debug("no session", zap.Error(f.Err))
			return 0
		},
		StillAway: d.logAbsence,
	})
	return d
}

func (d *Dialer) logAbsence(_ pooled, status resumable.Status) {
	level := zap.DebugLevel
	if status.Stalled {
		level = zap.WarnLevel
	}
	d.cfg.Logger.Log(level, "session still away", zap.Error(status.Problem))
}

// Open starts a stream, as [Session.Open] does, on a session that is up. If that
// has ended, is away or full, has passed Config.MaxSessionAge, nears the end of a
// certificate, or is being drained by the server, Open waits for it or for another. All callers share one attempt, and the
// pauses between attempts grow from 0.1 to 3 seconds.
//
// Open gives up when ctx ends, or after 30 seconds if ctx has no deadline, with an
// error that also matches that of the latest attempt. It fails at once if the ends'
// configs do not fit, as when a key is refused.
//
// If the server refuses the stream because it is stopping or the session is full, the
// stream moves to another session, with what has been written to it. No handler has seen
// it by then. Its calls fail with [ErrRefused] only if that does not succeed.
func (d *Dialer) Open(ctx context.Context) (*Stream, error) {
	client := pool.ClientOf(ctx)
	st, err := d.open(ctx, client)
	if err != nil {
		return nil, err
	}
	newMover(func(ctx context.Context) (*Stream, error) { return d.open(ctx, client) }).adopt(st, sentSoFar{})
	return st, nil
}

// open returns a stream that stays on its session. client may be nil.
func (d *Dialer) open(ctx context.Context, client *pool.Client) (*Stream, error) {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, dialLimit)
		defer cancel()
	}
	patience := pool.Patience{Hopeless: func(f pool.Failure) bool {
		return isRefusal(f.Err) || client != nil && f.InARow >= failFastAfter
	}}
	for {
		lease, err := d.pool.Get(ctx, patience)
		if timeout, ok := errors.AsType[*pool.Timeout](err); ok {
			if err = ctx.Err(); timeout.Problem != nil {
				err = netconn.Explain(err, fmt.Errorf("mux: no session: %w; the latest attempt: %w", err, timeout.Problem))
			}
		}
		if err != nil {
			return nil, err
		}
		if st, err := openWhileFit(ctx, lease); err == nil { // else the pool will not choose that session again
			if client != nil {
				stop := context.AfterFunc(lease.Fit, client.Move)
				context.AfterFunc(st.Context(), func() { stop() })
			}
			return st, nil
		}
	}
}

func openWhileFit(ctx context.Context, lease pool.Lease[pooled]) (*Stream, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(lease.Fit, cancel)()
	return lease.Session.Open(ctx)
}

// DialContext is Open for clients that take a dial function, such as those of
// net/http and of databases. It ignores network and addr. The connection is a [*Stream].
func (d *Dialer) DialContext(ctx context.Context, _, _ string) (net.Conn, error) {
	return asConn(d.Open(ctx))
}

// Close fails waiting and later calls, and closes the sessions as [Session.Close] does.
func (d *Dialer) Close() error {
	d.stop(errDialerClosed)
	d.pool.Review()
	d.mu.Lock()
	sessions := d.sessions
	d.sessions = nil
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

// connect returns a session on which the server has spoken. One that the server
// turns away thus counts as a failed attempt, and costs no caller its stream.
func (d *Dialer) connect(ctx context.Context, _ pooled) (pooled, error) {
	ctx, cancel := context.WithTimeout(ctx, dialLimit)
	defer cancel()
	conn, err := d.dial(ctx)
	if err != nil {
		if errors.Is(err, context.Canceled) && errors.Is(context.Cause(ctx), context.DeadlineExceeded) {
			err = fmt.Errorf("no answer in time: %w", netconn.Final(err))
		}
		return pooled{}, err
	}
	s, err := Client(conn, &d.cfg)
	if err != nil {
		netconn.NewCloser(conn).Reset()
		return pooled{}, err
	}
	if err := s.awaitGreeting(ctx); err != nil {
		return pooled{}, err
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if d.sessions == nil {
		s.disconnect(net.ErrClosed)
		return pooled{}, errDialerClosed
	}
	d.sessions[s] = struct{}{}
	p := pooled{s, make(chan struct{}), certificatesOf(s).NextEnd()}
	go d.watch(p)
	return p, nil
}

// watch waits until s takes no more streams, lets those that it has finish, and forgets it.
func (d *Dialer) watch(s pooled) {
	var expired <-chan time.Time
	if !s.validUntil.IsZero() {
		expired = time.After(time.Until(s.validUntil))
	}
	select {
	case <-expired:
	case <-s.done:
	case <-s.draining:
	case <-s.retired:
	}
	d.pool.Review()
	s.drain()
	<-s.stopped
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.sessions, s.Session)
}

// pooled is a [pool.Session].
type pooled struct {
	*Session
	retired    chan struct{}
	validUntil time.Time // the end of either certificate; may be zero
}

// certificatesOf returns those that s is bound to for life. Over resume there are none, since
// that session renews them itself.
func certificatesOf(s *Session) pki.Link {
	if s.resumable.Status().Resumes {
		return pki.Link{}
	}
	state, _ := channel.StateOf(s.conn)
	return pki.Of(state)
}

// RenewAt makes s a [pool.Expiring].
func (s pooled) RenewAt() time.Time { return certificatesOf(s.Session).RenewAt() }

func (s pooled) Leaving() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err != nil || s.leaving || isClosed(s.draining) || !s.validUntil.IsZero() && !time.Now().Before(s.validUntil)
}

func (s pooled) Full() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ours >= s.cfg.MaxStreams || s.peerIsFull()
}

func (s pooled) Retire() { close(s.retired) }

// isRefusal reports whether err will recur until one end changes its config.
func isRefusal(err error) bool {
	_, untrusted := errors.AsType[*channel.UntrustedPeerError](err)
	return untrusted || slices.ContainsFunc([]error{
		channel.ErrRefused, channel.ErrKeyMismatch, channel.ErrNoCommonInstance, channel.ErrNoCommonProtocol,
		channel.ErrVersion, channel.ErrNotKeyaknet, resumable.ErrOneEnd,
	}, func(kind error) bool { return errors.Is(err, kind) })
}
