package tunnel

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/relay"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// endNoLink is the end of a visitor for whom no server could be reached.
const endNoLink relay.End = "no_link"

// A trip is one forwarded connection, on its way to its line in the log.
type trip struct {
	node  *node
	began time.Time
	peer  string
	mode  endpoint.Mode

	from    netip.AddrPort // the visitor or, for a Connect on the server, its link
	listen  endpoint.Addr  // these are zero where this end does not know them
	target  endpoint.Addr
	dialled netip.Addr
}

func (n *node) newTrip(peer string, mode endpoint.Mode, from netip.AddrPort) *trip {
	return &trip{node: n, began: time.Now(), peer: peer, mode: mode, from: from}
}

// relay carries the connection to its end, and reports that.
func (t *trip) relay(ctx context.Context, app net.Conn, stream *mux.Stream) {
	open := t.node.metrics.Connections.WithLabelValues(t.peer, t.mode.String())
	open.Inc()
	result := relay.Run(ctx, app, stream)
	open.Dec()
	t.report(zap.InfoLevel, "connection", result)
}

// fail reports a connection that err kept from being made.
func (t *trip) fail(ctx context.Context, err error) {
	result := relay.Failure(ctx, err)
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok && result.End != relay.Cut {
		result = relay.Result{End: relay.End(refusal.Status.String()), Err: err}
	}
	if _, ok := errors.AsType[*LinkError](err); ok {
		result = relay.Result{End: endNoLink, Err: err}
	}
	t.report(zap.WarnLevel, "connection failed", result)
}

func (t *trip) report(level zapcore.Level, message string, r relay.Result) {
	m := t.node.metrics
	m.ConnectionsTotal.WithLabelValues(t.peer, t.mode.String(), string(r.End)).Inc()
	m.Bytes.WithLabelValues(t.peer, "sent").Add(float64(r.Sent))
	m.Bytes.WithLabelValues(t.peer, "received").Add(float64(r.Received))
	peer := zap.String("peer", t.peer)
	if t.peer == "" { // a client's visitor that never got as far as a link
		peer = zap.Skip()
	}
	t.node.Log.Log(level, message, peer, zap.Stringer("mode", t.mode),
		known("from", t.from), known("listen", t.listen), known("target", t.target), known("dialled", t.dialled),
		zap.Int64("sent", r.Sent), zap.Int64("received", r.Received), since(t.began),
		zap.String("end", string(r.End)), zap.Error(r.Err))
}

// known is a field that is left out while its value is zero.
func known[T interface {
	comparable
	String() string
}](key string, value T) zap.Field {
	var zero T
	if value == zero {
		return zap.Skip()
	}
	return zap.Stringer(key, value)
}

func since(began time.Time) zap.Field {
	return zap.Duration("duration", time.Since(began).Round(time.Microsecond))
}

const (
	throttleBurst = 10
	throttleEvery = 5 * time.Second
)

// A throttle bounds one kind of log line whose rate others choose.
type throttle struct {
	limiter *rate.Limiter
	dropped atomic.Int64
}

func newThrottle() *throttle {
	return &throttle{limiter: rate.NewLimiter(rate.Every(throttleEvery), throttleBurst)}
}

func (t *throttle) log(log *zap.Logger, level zapcore.Level, message string, fields ...zap.Field) {
	if !t.limiter.Allow() {
		t.dropped.Add(1)
		return
	}
	if n := t.dropped.Swap(0); n > 0 {
		fields = append(fields, zap.Int64("suppressed", n))
	}
	log.Log(level, message, fields...)
}
