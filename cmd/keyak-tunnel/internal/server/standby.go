package server

import (
	"context"
	"errors"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// standByLimit is how long a Listen waits for its address. A reply is due within
// twice that.
const standByLimit = time.Minute

// await opens a port. If the same peer holds addr and m asks to stand by, it
// waits up to standByLimit for the holder to go, or to go away.
func (t *portTable) await(l *serverLink, stream *mux.Stream, addr endpoint.Addr, m wire.Message) (*port, error) {
	p, err := t.open(l, addr, m.TakeOver)
	held, isHeld := errors.AsType[*heldError](err)
	if !isHeld || !m.StandBy {
		return p, err
	}
	g, overLimit := t.ledger.grant(t.serving, l.id, standbys)
	if overLimit != nil {
		return nil, err
	}
	defer g.release()
	ctx, cancel := context.WithTimeout(g.ctx, standByLimit)
	defer cancel()
	for isHeld && t.links.presentLink(l) != nil { // a standby that is away asks again when it is back
		if present := t.links.presentLink(held.holder.owner); present != nil {
			select {
			case <-held.holder.closed:
			case <-present.link.Gone():
			case <-stream.Context().Done():
				return nil, err
			case <-ctx.Done():
				return nil, err
			}
		}
		p, err = t.open(l, addr, false)
		held, isHeld = errors.AsType[*heldError](err)
	}
	return p, err
}
