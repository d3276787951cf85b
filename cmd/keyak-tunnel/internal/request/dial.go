package request

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// DialRefusal tells the peer what kind of failure err is. Its particulars, such
// as the addresses of resolvers, stay in this end's log.
func DialRefusal(target endpoint.Addr, err error) error {
	status, what := wire.Unreachable, "cannot be reached"
	netErr, isNet := errors.AsType[net.Error](err)
	_, isDNS := errors.AsType[*net.DNSError](err)
	switch {
	case socket.IsRefused(err):
		status, what = wire.Refused, "refused the connection"
	case isDNS || err == nil:
		what = "cannot be resolved"
	case isNet && netErr.Timeout():
		what = "did not answer within connect_timeout"
	}
	refusal := wire.Refuse(status, "the target %v %s", target, what)
	if err == nil {
		return refusal
	}
	return fmt.Errorf("%w (%w)", refusal, err)
}

// Dial runs dial under a time limit, and for as long as stream waits for it, so that
// no work goes on for a peer that has stopped waiting.
func Dial(ctx context.Context, stream *mux.Stream, limit time.Duration, dial func(context.Context) error) error {
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	defer context.AfterFunc(stream.Context(), cancel)()
	if err := dial(limited); err != nil {
		return cmp.Or(context.Cause(ctx), context.Cause(stream.Context()), err)
	}
	return nil
}
