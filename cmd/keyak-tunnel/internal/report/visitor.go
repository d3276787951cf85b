package report

import (
	"context"
	"net/netip"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

var errNotAllowedFrom = wire.Refuse(wire.Denied, "the visitor's address is not in allow_from")

// RefuseVisitor reports a connection or a datagram from outside allow_from. Anybody
// can send those, so their lines are limited.
func (c *Connection) RefuseVisitor() {
	if c.Listen.UDP {
		c.reporter.DropDatagram(flow.Denied, c.From, c.Listen, errNotAllowedFrom)
		return
	}
	c.warn(c.reporter.refusedVisitors, "connection failed", failure(context.Background(), errNotAllowedFrom))
}

// DropDatagram reports a datagram that came to listen, and is not given a flow.
func (r *Reporter) DropDatagram(reason flow.Reason, from netip.AddrPort, listen endpoint.Addr, why error) {
	r.Dropped(reason)
	r.refusedVisitors.Log(r.Log, zap.WarnLevel, "datagram dropped", zap.Stringer("from", from), zap.Stringer("listen", listen), zap.Error(why))
}
