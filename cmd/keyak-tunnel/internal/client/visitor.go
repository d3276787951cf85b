package client

import (
	"context"
	"errors"
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
)

var errVisitorRemoved = errors.New("a reload took the visitor's address out of allow_from")

// A visit is a connection or flow that allow_from has let into -L or -D.
type visit struct {
	from netip.Addr
	ctx  context.Context // its end cuts the visit
	cut  context.CancelCauseFunc
}

// admitVisitor returns a visit that lasts until endVisit, or reports a refusal and
// returns nil. It waits for a reload that is under way, whose listeners are open
// before its allow_from is in force.
func (c *Client) admitVisitor(f *forward, record *node.Connection) *visit {
	v := &visit{from: record.From.Addr()}
	c.mu.Lock()
	admitted := c.cfg.Load().AllowFrom.Admits(v.from)
	if admitted {
		v.ctx, v.cut = context.WithCancelCause(f.ctx)
		c.visits[v] = struct{}{}
	}
	c.mu.Unlock()
	if !admitted {
		record.RefuseVisitor()
		return nil
	}
	return v
}

func (c *Client) endVisit(v *visit) {
	v.cut(nil)
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.visits, v)
}

// reviewVisits cuts the visits that cfg would not admit. c.mu is held.
func (c *Client) reviewVisits(cfg *config.Client) {
	for v := range c.visits {
		if !cfg.AllowFrom.Admits(v.from) {
			v.cut(errVisitorRemoved)
		}
	}
}
