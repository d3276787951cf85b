package client

import (
	"context"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// serveDatagrams serves conn, which is one of the two sockets of l, until it is closed.
func (v *visitors) serveDatagrams(conn socket.PacketConn, l *localListener) {
	flow.NewVisitors(func(key flow.Key) *flow.Flow {
		f := l.forward.Load()
		record := v.reporter.NewConnection("", f.Mode, key.Source)
		record.Listen, record.Target = f.bound, f.Target
		visit := v.ledger.admitVisitor(f, record)
		if visit == nil {
			return nil
		}
		return v.startFlow(visit.ctx, record, key.Reply(conn, nil), func() { v.ledger.endVisit(visit) })
	}).Serve(conn)
}

// startFlow has a server connect a flow to record's target, and sends replies to deliver.
// It returns nil if there is no place for one. Either way it calls done in the end.
func (v *visitors) startFlow(ctx context.Context, record *report.Connection, deliver func([]byte) error, done func()) *flow.Flow {
	release := func() {
		v.ledger.release()
		done()
	}
	if err := v.ledger.reserve(); err != nil {
		release()
		v.reporter.Dropped(flow.NoFlow)
		record.FailFlow(err)
		return nil
	}
	f := record.NewFlow(ctx, &v.ledger.flows, release)
	v.life.Go(func() {
		l, err := v.awaitLink(f.Context(), v.ledger.config().ConnectTimeout, nil)
		if err != nil {
			f.Fail(err)
			return
		}
		l.assign(record)
		f.Carry(l.retired, func() error {
			return f.Request(l.link.UDP, wire.Message{Type: wire.ConnectUDP, Address: record.Target.Bare()}, deliver)
		})
	})
	return f.Flow
}

// serveFlow joins a visitor of a reverse forward to record's target. The flow
// takes over the place that its stream has been given, which release frees.
func (in *incoming) serveFlow(ctx context.Context, l *clientLink, stream *mux.Stream, record *report.Connection, release func()) {
	f := record.NewFlow(ctx, &in.ledger.flows, release)
	var target *request.UDPTarget
	err := request.Dial(f.Context(), stream, in.ledger.config().ConnectTimeout, func(ctx context.Context) (err error) {
		target, err = request.DialUDP(ctx, in.network, record.Target, request.FindAny(in.network, record.Target))
		return err
	})
	if err != nil {
		f.Fail(err)
		request.Refuse(stream, err)
		return
	}
	record.Dialled = target.Dialled.Addr()
	f.Carry(l.retired, func() error { return f.Serve(l.link.UDP, stream, target) })
}
