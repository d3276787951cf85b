package client

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/mux"
)

// A linkSource gives a forward the link for a request. If limit is not zero, it waits
// for only that long while there is no link, not even one that is away. Before it
// waits at all, it calls waiting. Without that, it takes the best link that is up, and does
// not wait for a better one.
type linkSource func(ctx context.Context, limit time.Duration, waiting func()) (*clientLink, error)

// A clientLink is the client's end of a link. The forwards use only link, retired,
// assign and toBlame.
type clientLink struct {
	link    *link.Link
	server  endpoint.LinkAddr
	version string        // the server's, if it was asked
	setup   time.Duration // that it took to make

	roundTrip   time.Duration // the least that distant has seen; the pool's lock guards it
	lastAbsence lastLine      // for failureLog

	// listed is the latest config that names server. Later ones' headers are not meant for it.
	listed atomic.Pointer[config.Client]

	// A keeper sets these when it runs the link. -W and ping do without them.
	ctx     context.Context // its end cuts the link
	cut     context.CancelCauseFunc
	retired context.Context // ends when the link takes nothing new
	retire  context.CancelFunc
}

// NetConn and the next three make the link a [pool.Session].
func (l *clientLink) NetConn() net.Conn { return l.link.Conn }

func (*clientLink) Full() bool { return false }

func (l *clientLink) Leaving() bool {
	return l.retired.Err() != nil || l.ctx.Err() != nil || l.link.Session.Err() != nil || l.link.Draining()
}

func (l *clientLink) Retire() { l.retire() }

// distant reports whether the server is beyond a local network.
func (l *clientLink) distant() bool {
	if latest := l.link.Session.RoundTrip(); latest > 0 {
		l.roundTrip = min(l.roundTrip, latest)
	}
	if socket.AddrPort(l.link.Conn.RemoteAddr()).Addr().IsLoopback() {
		return l.roundTrip > nearbyLoopback
	}
	return l.roundTrip > nearby
}

// RenewAt makes the link a [pool.Expiring]. One that can resume moves to a renewed certificate by itself.
func (l *clientLink) RenewAt() time.Time {
	if l.link.Resumable() {
		return time.Time{}
	}
	return pki.Of(l.link.Conn.ConnectionState()).RenewAt()
}

// assign notes that l carries the connection or flow of record.
func (l *clientLink) assign(record *report.Connection) {
	record.Peer, record.LinkCut = l.server.String(), l.ctx
}

// toBlame reports whether a request failed because of its link, so that another
// link may do better. It then retires the link.
func (l *clientLink) toBlame(err error) bool {
	refusal, refused := errors.AsType[*wire.Refusal](err)
	switch {
	case refused && refusal.Status != wire.GoingAway:
		return false
	case l.Leaving():
		return true
	case refused || errors.Is(err, mux.ErrGoingAway):
		l.retire()
		return true
	}
	return false
}

var (
	errServerRemoved = errors.New("a reload removed the server's key")
	errNameRemoved   = errors.New("a reload removed the server's name")
)

// review ends l if cfg would not have made it.
func (l *clientLink) review(cfg *config.Client) {
	switch name := l.link.PeerName; {
	case name != "" && !pki.Allows(cfg.PeerNames, name):
		l.cut(errNameRemoved)
	case name == "" && !slices.Contains(cfg.ServerKeys, l.link.Conn.ConnectionState().Peer):
		l.cut(errServerRemoved)
	case !slices.Contains(cfg.Servers, l.server):
		l.retire()
	default:
		l.listed.Store(cfg)
	}
}

// discard cuts the link, and waits for its end.
func (l *clientLink) discard() {
	l.link.Reset()
	l.link.Wait()
}
