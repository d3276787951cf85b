package request

import (
	"context"
	"errors"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// Listen is Send for a request that the server listen on addr, under the client's number
// listener. If the same key holds addr, the request either takes it over or stands by.
func Listen(ctx context.Context, l *link.Link, addr endpoint.Addr, listener uint32, takeOver bool) (*mux.Stream, wire.Message, error) {
	m := wire.Message{Type: wire.Listen, Address: addr.Bare(), Listener: listener, TakeOver: takeOver, StandBy: !takeOver}
	if addr.UDP {
		m.Type = wire.ListenUDP
		stream, reply, err := Send(ctx, l, m)
		return stream, reply, wire.ExplainNoUDP(err)
	}
	stream, reply, err := Send(ctx, l, m)
	// keyak-tunnel/1 began without the host localhost, so to some servers that is a bad address.
	refusal, refused := errors.AsType[*wire.Refusal](err)
	if refused && refusal.Status.Known() == wire.Failed && addr.Host == endpoint.Localhost && !l.Resumable() {
		m.Address = addr.Primary().Bare()
		return Send(ctx, l, m)
	}
	return stream, reply, err
}
