package client

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socks"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// Up to maxSurplusVisitors beyond max_connections get surplusTimeout to make
// their SOCKS request, so that it can be answered. Further ones are reset.
const (
	maxSurplusVisitors = 128
	surplusTimeout     = 5 * time.Second
)

func (v *visitors) readSOCKS(visitor net.Conn, limit time.Duration) (socks.Request, error) {
	_ = visitor.SetDeadline(time.Now().Add(limit))
	defer context.AfterFunc(v.life.Serving, func() { visitor.Close() })() // silence must not hold up a drain
	return socks.ReadRequest(visitor)
}

// refuseSOCKS tells a visitor beyond max_connections that its request has failed.
func (v *visitors) refuseSOCKS(record *report.Connection, visitor net.Conn) {
	defer v.surplus.Add(-1)
	if v.surplus.Add(1) > maxSurplusVisitors {
		return
	}
	if req, err := v.readSOCKS(visitor, surplusTimeout); err == nil {
		record.Target = req.Target
		_ = req.Reply(visitor, socks.GeneralFailure)
	}
	socket.Finish(visitor) // a reset could overtake the reply
}

// serveSOCKS does what visitor asks for.
func (v *visitors) serveSOCKS(ctx context.Context, record *report.Connection, visitor net.Conn) {
	req, err := v.readSOCKS(visitor, request.Timeout)
	_ = visitor.SetDeadline(time.Time{})
	var stream *mux.Stream
	switch {
	case err != nil:
		err = wire.Refuse(wire.Failed, "%v", err)
	case req.Associate:
		v.associate(ctx, record, visitor, req)
		return
	default:
		stream, err = v.connectSOCKS(ctx, record, visitor, req)
	}
	if err != nil {
		socket.Finish(visitor) // SOCKS has told of the failure, and a reset could overtake that
		record.Fail(ctx, err)
		return
	}
	record.Relay(ctx, visitor, stream)
}

// connectSOCKS is connect for the target of req, which it answers.
func (v *visitors) connectSOCKS(ctx context.Context, record *report.Connection, visitor net.Conn, req socks.Request) (*mux.Stream, error) {
	record.Target = req.Target
	stream, err := v.connect(ctx, record, visitor)
	if replyErr := req.Reply(visitor, socksCode(err)); replyErr != nil && err == nil {
		_ = stream.Reset()
		return nil, replyErr
	}
	return stream, err
}

func socksCode(err error) socks.Code {
	refusal, refused := errors.AsType[*wire.Refusal](err)
	switch {
	case err == nil:
		return socks.Succeeded
	case !refused:
		return socks.NetworkUnreachable
	case refusal.Status == wire.Denied:
		return socks.NotAllowed
	case refusal.Status == wire.Refused:
		return socks.ConnectionRefused
	case refusal.Status == wire.Unreachable:
		return socks.HostUnreachable
	}
	return socks.GeneralFailure
}
