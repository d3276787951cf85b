package client

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socks"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// connectSOCKS is connect for the target that visitor asks for.
func (c *Client) connectSOCKS(ctx context.Context, record *node.Connection, visitor net.Conn) (stream *mux.Stream, err error) {
	_ = visitor.SetDeadline(time.Now().Add(request.Timeout))
	stop := context.AfterFunc(c.Serving, func() { visitor.Close() }) // silence must not hold up a drain
	record.Target, err = socks.ReadRequest(visitor)
	stop()
	if err != nil {
		return nil, wire.Refuse(wire.Failed, "%v", err)
	}
	_ = visitor.SetDeadline(time.Time{})
	stream, err = c.connect(ctx, record)
	if replyErr := socks.Reply(visitor, socksCode(err)); replyErr != nil && err == nil {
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
