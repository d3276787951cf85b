package tunnel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/admin"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/mux"
)

const (
	// requestTimeout is how long a new stream may go without its request, and a
	// SOCKS visitor without naming its target.
	requestTimeout = 30 * time.Second

	// replyTimeout exceeds any connect_timeout. A dead link is noticed sooner,
	// so it matters only against a peer that is alive and does not answer.
	replyTimeout = 2 * time.Minute

	// spareStreams is how many streams beyond its limits a peer may have, so
	// that it can be told why they are refused.
	spareStreams = 1024
)

var (
	errStopping   = errors.New("shutting down")
	errDrainLimit = errors.New("still open at the end of drain_timeout")
)

// Env is what a server or client takes from its surroundings. Every field is
// optional.
type Env struct {
	Log     *zap.Logger
	Network socket.Network
	Version string // told to the other end, and shown in the metrics
}

// A node is what a server and a client have in common.
type node struct {
	Env
	metrics   *admin.Metrics
	adminAddr endpoint.Addr
	stopAdmin func()
	stalls    *throttle

	// These end in this order. Connections are cut before their links, so that
	// they report the real cause.
	serving, alive, linked                context.Context
	stopServing, cutConnections, cutLinks context.CancelCauseFunc

	work sync.WaitGroup
}

func newNode(env Env) *node {
	env.Log = cmp.Or(env.Log, zap.NewNop())
	env.Network = cmp.Or[socket.Network](env.Network, socket.System{})
	n := &node{Env: env, metrics: admin.NewMetrics(env.Version), stopAdmin: func() {}, stalls: newThrottle()}
	n.linked, n.cutLinks = context.WithCancelCause(context.Background())
	n.alive, n.cutConnections = context.WithCancelCause(context.Background())
	n.serving, n.stopServing = context.WithCancelCause(n.alive)
	return n
}

func (n *node) cut(cause error) {
	n.cutConnections(cause)
	n.cutLinks(cause)
}

func (n *node) startAdmin(addr endpoint.Addr, ready func() error) error {
	if addr == (endpoint.Addr{}) {
		return nil
	}
	ln, err := n.Network.Listen(addr, socket.Plain)
	if err != nil {
		return fmt.Errorf("admin address: %w", err)
	}
	n.adminAddr = socket.Bound(addr, ln)
	n.stopAdmin = admin.Serve(ln, n.metrics, ready, n.Log)
	n.Log.Info("admin listening", zap.Stringer("address", n.adminAddr))
	return nil
}

// drain waits for the work to end, and cuts it after limit.
func (n *node) drain(limit time.Duration) {
	timer := time.AfterFunc(limit, func() { n.cut(errDrainLimit) })
	n.work.Wait()
	timer.Stop()
	n.cut(errStopping)
	n.stopAdmin()
}

// accept runs handle for each visitor to ln, until ln is closed.
func (n *node) accept(ln net.Listener, handle func(net.Conn)) {
	socket.Accept(ln, handle, func(err error) {
		n.stalls.log(n.Log, zap.WarnLevel, "cannot accept a connection; retrying", zap.Error(err))
	})
}

// reloaded reports a reload that took effect.
func (n *node) reloaded(old, cfg *config.Common) {
	n.needsRestart("admin", old.Admin != cfg.Admin)
	n.needsRestart("log_format", old.LogJSON != cfg.LogJSON)
	n.metrics.Reloads.WithLabelValues("ok").Inc()
	n.Log.Info("reloaded")
}

func (n *node) needsRestart(key string, changed bool) {
	if changed {
		n.Log.Warn("a changed setting needs a restart", zap.String("key", key))
	}
}

// ReloadFailed reports a reload that changed nothing, because of err.
func (n *node) ReloadFailed(err error) {
	n.metrics.Reloads.WithLabelValues("failed").Inc()
	n.Log.Error("reload failed; the old settings stay in force", zap.Error(err))
}

// linkUp reports a link, and returns the function that reports its end.
func (n *node) linkUp(peer string, conn *channel.Conn, fields ...zap.Field) (down func(cause error)) {
	state, began := conn.ConnectionState(), time.Now()
	log := n.Log.With(zap.String("peer", peer), zap.Stringer("remote", conn.RemoteAddr()))
	log.Info("link up", append([]zap.Field{
		zap.Stringer("key", state.Peer), zap.String("handshake", state.Pattern), zap.Stringer("cipher", state.Instance),
	}, fields...)...)
	n.metrics.LinksTotal.WithLabelValues(peer).Inc()
	n.metrics.Links.WithLabelValues(peer).Inc()
	return func(cause error) {
		n.metrics.Links.WithLabelValues(peer).Dec()
		if cause == nil {
			log.Info("link closed", since(began))
		} else {
			log.Warn("link down", since(began), zap.Error(cause))
		}
	}
}

// linkFailure returns why a session has ended, or nil if that was announced. ctx
// is the one that cuts it.
func linkFailure(ctx context.Context, session *mux.Session) error {
	switch err := session.Err(); {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, mux.ErrLinkLost) && !isClosed(session.Draining()):
		return err
	}
	return nil
}

// muxConfig leaves the counting of streams to this package, whose limits can
// change while a link is up.
func muxConfig(cfg *config.Common, log *zap.Logger) *mux.Config {
	return &mux.Config{MaxStreams: 2*config.MaxLimit + spareStreams, LinkTimeout: cfg.LinkTimeout, Logger: log}
}

// acceptStreams passes on the peer's streams until there can be no more.
func acceptStreams(session *mux.Session, handle func(*mux.Stream)) {
	for {
		stream, err := session.AcceptStream(context.Background())
		if err != nil {
			return
		}
		handle(stream)
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
