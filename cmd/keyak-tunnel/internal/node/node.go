// Package node is what a server and a client have in common: their surroundings,
// their logs and metrics, and their way of stopping.
//
// Both stop in two steps. They first take no more connections, and cut those that
// are still open when drain_timeout is up.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/admin"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// The causes with which a node ends its own work.
var (
	ErrStopping   = errors.New("shutting down")
	ErrDrainLimit = errors.New("still open at the end of drain_timeout")
)

// Env is what a server or client takes from its surroundings. Every field is
// optional.
type Env struct {
	Log     *zap.Logger
	Network socket.Network
	Version string // told to the other end, and shown in the metrics

	DroppedLogLines func() uint64 // for the metrics
}

// A Node is what a server and a client have in common.
type Node struct {
	Env
	Metrics   *admin.Metrics
	AdminAddr endpoint.Addr // where StartAdmin listens

	// These end in this order. Connections are cut before their links, so that
	// they report the real cause.
	Serving context.Context // new links and connections are taken
	Alive   context.Context // open connections go on
	Linked  context.Context // links stay up

	StopServing context.CancelCauseFunc
	Work        sync.WaitGroup // what Drain waits for

	cutConnections, cutLinks      context.CancelCauseFunc
	stopAdmin                     func()
	stalls, rekeyFailures         *Throttle
	flowFailures, refusedVisitors *Throttle
	began                         time.Time
	open                          openList
	unapplied                     []string // see TakeUnapplied; reloads do not overlap
}

// New returns a node that is serving.
func New(env Env) *Node {
	env.Log = cmp.Or(env.Log, zap.NewNop())
	env.Network = cmp.Or[socket.Network](env.Network, socket.System{})
	n := &Node{Env: env, Metrics: admin.NewMetrics(env.Version), stopAdmin: func() {}, stalls: NewThrottle(), rekeyFailures: NewThrottle()}
	n.began, n.Metrics.Refresh = time.Now(), n.open.meter
	n.flowFailures, n.refusedVisitors = NewThrottle(), NewThrottle()
	if env.DroppedLogLines != nil {
		n.Metrics.CountDroppedLogLines(env.DroppedLogLines)
	}
	n.Linked, n.cutLinks = context.WithCancelCause(context.Background())
	n.Alive, n.cutConnections = context.WithCancelCause(context.Background())
	n.Serving, n.StopServing = context.WithCancelCause(n.Alive)
	return n
}

// Cut ends all connections and then all links, at once.
func (n *Node) Cut(cause error) {
	n.cutConnections(cause)
	n.cutLinks(cause)
}

// StartAdmin serves metrics and health checks on addr, unless that is zero.
func (n *Node) StartAdmin(addr endpoint.Addr, ready func() error) error {
	if addr == (endpoint.Addr{}) {
		return nil
	}
	ln, err := n.Network.Listen(addr.Primary(), socket.Plain)
	if err != nil {
		return fmt.Errorf("admin address: %w", err)
	}
	n.AdminAddr = socket.Bound(addr, ln)
	stop := admin.Serve(ln, n.Metrics, ready, n.Log)
	n.stopAdmin = stop
	if second := n.ListenSecondary(addr, ln, socket.Plain); second != nil {
		stopSecond := admin.Serve(second, n.Metrics, ready, n.Log)
		n.stopAdmin = func() { stop(); stopSecond() }
	}
	n.Log.Info("admin listening", zap.Stringer("address", n.AdminAddr))
	return nil
}

// Drain waits for the work to end, and cuts it after limit.
func (n *Node) Drain(limit time.Duration) {
	timer := time.AfterFunc(limit, func() { n.Cut(ErrDrainLimit) })
	n.Work.Wait()
	timer.Stop()
	n.Cut(ErrStopping)
	n.stopAdmin()
}

// Reloaded reports a reload that took effect. started is what the process began with.
func (n *Node) Reloaded(started, cfg *config.Common) {
	n.NeedsRestart("admin", started.Admin != cfg.Admin)
	n.NeedsRestart("control", started.Control != cfg.Control)
	n.NeedsRestart("log_format", started.LogJSON != cfg.LogJSON)
	n.Metrics.Reloads.WithLabelValues("ok").Inc()
	n.Log.Info("reloaded")
}

// NeedsRestart warns of a changed setting that a reload cannot apply.
func (n *Node) NeedsRestart(key string, changed bool) {
	if changed {
		n.Log.Warn("a changed setting needs a restart", zap.String("key", key))
		n.unapplied = append(n.unapplied, key)
	}
}

// TakeUnapplied returns the keys that NeedsRestart has warned of since the last call.
func (n *Node) TakeUnapplied() (keys []string) {
	keys, n.unapplied = n.unapplied, nil
	return keys
}

// ReloadFailed reports a reload that changed nothing, because of err.
func (n *Node) ReloadFailed(err error) {
	n.Metrics.Reloads.WithLabelValues("failed").Inc()
	n.Log.Error("reload failed; the old settings stay in force", zap.Error(err))
}
