package client

import (
	"context"
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// serveDatagrams serves conn, which is one of the two sockets of l, until it is closed.
func (c *Client) serveDatagrams(conn socket.PacketConn, l *localListener) {
	flow.NewVisitors(func(key flow.Key) *flow.Flow {
		f := l.forward.Load()
		record := c.NewConnection("", f.Mode, key.Source)
		record.Listen, record.Target = f.bound, f.Target
		v := c.admitVisitor(f, record)
		if v == nil {
			return nil
		}
		return c.startFlow(v.ctx, record, key.Reply(conn, nil), func() { c.endVisit(v) })
	}).Serve(conn)
}

// startFlow has a server connect a flow to record's target, and sends replies to deliver.
// It returns nil if there is no place for one. Either way it calls done in the end.
func (c *Client) startFlow(ctx context.Context, record *node.Connection, deliver func([]byte) error, done func()) *flow.Flow {
	release := func() {
		c.open.Add(-1)
		done()
	}
	if err := c.reserve(); err != nil {
		release()
		c.Dropped(flow.NoFlow)
		record.FailFlow(err)
		return nil
	}
	f := record.NewFlow(ctx, &c.flows, release)
	c.Work.Go(func() {
		l, err := c.awaitLink(f.Context(), c.cfg.Load().ConnectTimeout)
		if err != nil {
			f.Fail(err)
			return
		}
		l.assign(record)
		f.Carry(l.retired, func() error {
			return f.Request(l.UDP, wire.Message{Type: wire.ConnectUDP, Address: record.Target.Bare()}, deliver)
		})
	})
	return f.Flow
}

// serveIncomingFlow joins a visitor of a reverse forward to record's target. The flow
// takes over the place that its stream has been given, which release frees.
func (c *Client) serveIncomingFlow(ctx context.Context, l *clientLink, stream *mux.Stream, record *node.Connection, release func()) {
	f := record.NewFlow(ctx, &c.flows, release)
	var target socket.PacketConn
	err := request.Dial(f.Context(), stream, c.cfg.Load().ConnectTimeout, func(ctx context.Context) (err error) {
		ips := []netip.Addr{record.Target.IP()}
		if !ips[0].IsValid() {
			if ips, err = c.Network.Resolve(ctx, record.Target.Host); err != nil {
				return request.DialRefusal(record.Target, err)
			}
		}
		target, record.Dialled, err = request.DialUDP(c.Network, record.Target, ips)
		return err
	})
	if err != nil {
		f.Fail(err)
		request.Refuse(stream, err)
		return
	}
	f.Carry(l.retired, func() error { return f.Serve(l.UDP, stream, target) })
}
