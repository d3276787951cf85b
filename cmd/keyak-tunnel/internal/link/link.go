// Package link holds what both roles know about a link: a mux session between a
// client and a server. Under keyak-tunnel/1 it runs on one secure connection. Under
// keyak-tunnel/2 it runs on package resume, and outlives its connections.
package link

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

// SpareStreams is how many streams beyond its limits a peer may have, so that it
// can be told why they are refused.
const SpareStreams = 1024

// goodbyeLimit is how long a link that is away, and has no streams left, may hold
// up a drain.
const goodbyeLimit = 5 * time.Second

// A Conn is what a link runs on: a [*channel.Conn] or a [*resume.Conn].
type Conn interface {
	net.Conn
	ConnectionState() channel.ConnectionState
	Reset() error
}

// A Link is one end of a link. Its methods may be called concurrently.
type Link struct {
	Conn    Conn
	Session *mux.Session
	UDP     *flow.Link

	// PeerName is the name for which the other end's certificate was accepted, or empty if its key was.
	PeerName string

	// Lost ends when the link is away during a Drain. It may yet come back, but nothing
	// should wait for that which can go elsewhere.
	Lost context.Context

	resumable *resume.Conn // Conn, or nil
	setLost   context.CancelFunc
	began     time.Time

	idleStreams atomic.Int32 // see Discount
	lastChosen  atomic.Int64 // see Take
	meter       meter

	mu        sync.Mutex // guards the rest
	expired   error
	watcher   func(resume.Event)
	awaySince time.Time     // zero unless the link is away
	awayTotal time.Duration // of the absences that are over
	gone      chan struct{} // closed while the link is away
	back      chan struct{} // closed when the latest absence is over
}

// Start runs a session on conn, with [mux.Client] or [mux.Server]. It leaves the
// counting of streams to the roles, whose limits can change while a link is up.
func Start(start func(net.Conn, *mux.Config) (*mux.Session, error), conn Conn, cfg *config.Common, log *zap.Logger) (*Link, error) {
	session, err := start(conn, &mux.Config{MaxStreams: 2*config.MaxLimit + SpareStreams, LinkTimeout: cfg.LinkTimeout, Logger: log})
	if err != nil {
		_ = conn.Reset()
		return nil, err
	}
	l := &Link{Conn: conn, Session: session, UDP: flow.NewLink(session), began: time.Now(), gone: make(chan struct{})}
	l.meter.looked = l.began
	l.resumable, _ = conn.(*resume.Conn)
	l.Lost, l.setLost = context.WithCancel(context.Background())
	if l.PeerName = conn.ConnectionState().PeerName; l.PeerName != "" && !l.Resumable() {
		go l.cutAtExpiry()
	}
	return l, nil
}

// Age is the time since the link came up.
func (l *Link) Age() time.Duration { return time.Since(l.began) }

// Resumable reports whether the link runs keyak-tunnel/2.
func (l *Link) Resumable() bool { return l.resumable != nil }

// AcceptStreams passes on the peer's streams until there can be no more.
func (l *Link) AcceptStreams(handle func(*mux.Stream)) {
	for {
		stream, err := l.Session.AcceptStream(context.Background())
		if err != nil {
			return
		}
		handle(stream)
	}
}

// Draining reports whether the other end has announced that it is leaving.
func (l *Link) Draining() bool {
	select {
	case <-l.Session.Draining():
		return true
	default:
		return false
	}
}

// Drain takes no new streams, and closes the link when the open ones have ended.
// The end of ctx cuts it.
func (l *Link) Drain(ctx context.Context) {
	var shutdown sync.WaitGroup
	defer shutdown.Wait()
	shutdown.Go(func() { _ = l.Session.Shutdown(ctx) })
	for gone, wasIdle := l.Gone(), false; l.resumable != nil; {
		isIdle := l.Session.NumStreams() == 0
		if wasIdle && isIdle && l.Away() {
			l.Reset()
		}
		select {
		case <-l.resumable.Done():
			return
		case <-gone:
			gone = nil
			l.setLost()
		case <-time.After(goodbyeLimit):
			wasIdle = isIdle
		}
	}
}

// Reset cuts the link without waiting. The other end does not wait for it either.
func (l *Link) Reset() { _ = l.Conn.Reset() }

// Wait returns when the link is over, and the other end has been told if it can be.
func (l *Link) Wait() {
	<-l.Session.Done()
	if l.resumable != nil {
		<-l.resumable.Done()
	}
}

// Failure returns why the link has ended, or nil if that was announced. ctx is the
// one that cuts it.
func (l *Link) Failure(ctx context.Context) error {
	switch err := l.Session.Err(); {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case l.Expired() != nil:
		return l.Expired()
	case errors.Is(err, mux.ErrLinkLost) && !l.Draining():
		return err
	}
	return nil
}
