package report

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/relay"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

const endNoLink relay.End = "no_link"

// A Connection is what the log and the metrics will say of one forwarded connection.
type Connection struct {
	reporter *Reporter
	began    time.Time
	Peer     string
	Key      channel.PublicKey // the peer's at a server, where a reload can move the names of keys; else zero
	Section  string            // at a server, the [[peer]] that has let it in
	mode     endpoint.Mode

	From    netip.AddrPort // the visitor or, for a Connect on the server, its link
	Listen  endpoint.Addr  // these are zero where this end does not know them
	Target  endpoint.Addr
	Dialled netip.Addr

	SentEarly int64 // behind the request, before the relay

	// LinkCut ends, with the reason as its cause, if this process cuts the connection's
	// link. It is nil where the context that cuts the connection covers that.
	LinkCut context.Context

	listing
}

// NewConnection starts the record of a connection.
func (r *Reporter) NewConnection(peer string, mode endpoint.Mode, from netip.AddrPort) *Connection {
	return &Connection{reporter: r, began: time.Now(), Peer: peer, mode: mode, From: from}
}

// label is what the metrics call the peer. Clients' own names have no bound.
func (c *Connection) label() string { return cmp.Or(c.Section, c.Peer) }

// Relay carries the connection to its end, and reports that.
func (c *Connection) Relay(ctx context.Context, app net.Conn, stream *mux.Stream) {
	var result relay.Result
	c.Hold(stream, func() { result = relay.Run(ctx, app, stream) })
	c.Report(zap.InfoLevel, "connection", result)
}

// Hold counts the connection as open while run runs, and tracks it with counter.
func (c *Connection) Hold(counter Counter, run func()) {
	open := c.reporter.Metrics.Connections.WithLabelValues(c.label(), c.mode.String())
	open.Inc()
	defer open.Dec()
	c.track(counter)
	run()
}

// Fail reports a connection that err kept from being made.
func (c *Connection) Fail(ctx context.Context, err error) {
	c.Report(zap.WarnLevel, "connection failed", failure(ctx, err))
}

func failure(ctx context.Context, err error) relay.Result {
	result := relay.Failure(ctx, err)
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok && result.End != relay.Cut {
		result = relay.Result{End: relay.End(refusal.Status.String()), Err: err}
	}
	if errors.Is(err, link.ErrNoLink) {
		result = relay.Result{End: endNoLink, Err: err}
	}
	return result
}

// Report counts the connection as over, and writes its line.
func (c *Connection) Report(level zapcore.Level, message string, r relay.Result) {
	c.reporter.Log.Log(level, message, c.finish(r)...)
}

// warn is Report for a warning whose rate others choose.
func (c *Connection) warn(limit *Throttle, message string, r relay.Result) {
	limit.Log(c.reporter.Log, zap.WarnLevel, message, c.finish(r)...)
}

// finish counts the connection as over, and returns the fields of its line.
func (c *Connection) finish(r relay.Result) []zap.Field {
	m := c.reporter.Metrics
	r.Sent += c.SentEarly
	if r.End == relay.LinkLost && c.LinkCut != nil {
		if cause := context.Cause(c.LinkCut); cause != nil && !errors.Is(cause, context.Canceled) {
			r.End, r.Err = relay.Cut, cause
		}
	}
	m.ConnectionsTotal.WithLabelValues(c.label(), c.mode.String(), string(r.End)).Inc()
	c.reporter.open.remove(c)
	c.meter(control.Bytes{Sent: r.Sent, Received: r.Received})
	peer := zap.String("peer", c.Peer)
	if c.Peer == "" { // a client's visitor that never got as far as a link
		peer = zap.Skip()
	}
	return []zap.Field{
		peer, zap.Stringer("mode", c.mode),
		Known("from", c.From), Known("listen", c.Listen), Known("target", c.Target), Known("dialled", c.Dialled),
		zap.Int64("sent", r.Sent), zap.Int64("received", r.Received), since(c.began),
		zap.String("end", string(r.End)), zap.Error(r.Err),
	}
}

type printable interface {
	comparable
	String() string
}

// Known is a field that is left out while its value is zero.
func Known[T printable](key string, value T) zap.Field {
	var zero T
	if value == zero {
		return zap.Skip()
	}
	return zap.Stringer(key, value)
}

func since(began time.Time) zap.Field {
	return zap.Duration("duration", time.Since(began).Round(time.Microsecond))
}
