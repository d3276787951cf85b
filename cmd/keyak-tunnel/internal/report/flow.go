package report

import (
	"context"
	"errors"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/relay"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

// The ends that only a flow has.
const (
	endIdle    relay.End = "idle"
	endEvicted relay.End = "evicted"
	endMoved   relay.End = "moved"
)

// A Flow is a UDP flow, with the record of it. Carry or Fail must be called, once.
type Flow struct {
	*flow.Flow
	record *Connection
	cut    context.Context
	meter  flowMeter
}

type flowMeter struct {
	reporter       *Reporter
	sent, received atomic.Int64
}

func (m *flowMeter) Sent(size int)         { m.sent.Add(int64(size)) }
func (m *flowMeter) Received(size int)     { m.received.Add(int64(size)) }
func (m *flowMeter) Dropped(r flow.Reason) { m.reporter.Dropped(r) }
func (m *flowMeter) BytesSent() uint64     { return uint64(m.sent.Load()) }
func (m *flowMeter) BytesReceived() uint64 { return uint64(m.received.Load()) }

// Dropped counts a datagram that was dropped.
func (r *Reporter) Dropped(why flow.Reason) {
	r.Metrics.DatagramsDropped.WithLabelValues(string(why)).Inc()
}

// NewFlow starts the flow that c is the record of. The arguments are those of [flow.New].
func (c *Connection) NewFlow(ctx context.Context, table *flow.Table, release func()) *Flow {
	f := &Flow{record: c, cut: ctx, meter: flowMeter{reporter: c.reporter}}
	f.Flow = flow.New(ctx, table, &f.meter, release)
	return f
}

// Carry counts the flow as open until run returns why it has ended, and reports that.
// The end of closing ends the flow, which has nothing that a drain could wait for.
func (f *Flow) Carry(closing context.Context, run func() error) {
	defer context.AfterFunc(closing, func() { _ = f.End(flow.ErrLinkClosing) })()
	var cause error
	f.record.Hold(&f.meter, func() { cause = run() })
	f.report(cause)
}

// Fail ends and reports a flow that err kept from being made.
func (f *Flow) Fail(err error) { f.report(f.End(err)) }

func (f *Flow) report(cause error) {
	r := relay.Result{End: relay.Closed}
	_, refused := errors.AsType[*wire.Refusal](cause)
	failed := false
	switch {
	case errors.Is(cause, flow.ErrIdle):
		r.End = endIdle
	case errors.Is(cause, flow.ErrEvicted):
		r.End = endEvicted
	case errors.Is(cause, flow.ErrMoved):
		r.End = endMoved
	case flow.Orderly(cause):
	case errors.Is(cause, context.Cause(f.cut)):
		r = relay.Result{End: relay.Cut, Err: cause}
	case errors.Is(cause, wire.ErrMalformed), errors.Is(cause, wire.ErrUnsupported):
		r, failed = relay.Result{End: relay.End(wire.Failed.String()), Err: cause}, true
	default:
		r, failed = failure(context.Background(), cause), refused || errors.Is(cause, link.ErrNoLink)
	}
	r.Sent, r.Received = f.meter.sent.Load(), f.meter.received.Load()
	if failed {
		f.record.warn(f.record.reporter.flowFailures, "flow failed", r)
	} else {
		f.record.Report(zap.InfoLevel, "flow", r)
	}
}

// FailFlow reports a flow that err kept from even starting.
func (c *Connection) FailFlow(err error) {
	c.warn(c.reporter.flowFailures, "flow failed", failure(context.Background(), err))
}
