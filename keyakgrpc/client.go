package keyakgrpc

import (
	"context"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/attributes"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/resolver"
	"google.golang.org/grpc/resolver/manual"

	"github.com/keyaknet/keyaknet/internal/pool"
)

// connectParams leave the pacing of attempts to a mux.Dialer, and let a dial wait for as
// long as a session may be away.
var connectParams = grpc.ConnectParams{
	Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
	MinConnectTimeout: time.Hour,
}

// NewClient is grpc.NewClient with [SecuredCredentials], for connections from dial,
// which is usually the DialContext of a mux.Dialer or a mux.Session.
//
// With a Dialer, new calls follow its choice of session: they leave one that is away, old
// or draining, while those under way go on. If it has no session, and three attempts in a
// row have failed, calls fail with codes.Unavailable and the cause, unless they wait for ready.
func NewClient(dial func(ctx context.Context, network, addr string) (net.Conn, error), opts ...grpc.DialOption) (*grpc.ClientConn, error) {
	// gRPC keeps one connection for all calls. When its address changes, it makes another
	// and drains the first.
	r := manual.NewBuilderWithScheme("passthrough")
	var moves atomic.Uint64
	nextAddress := func() resolver.State {
		return resolver.State{Addresses: []resolver.Address{{Addr: protocolName, Attributes: attributes.New(moveKey{}, moves.Add(1))}}}
	}
	r.InitialState(nextAddress())
	dialAsClient := func(ctx context.Context, addr string) (net.Conn, error) {
		dialled := moves.Load()
		return dial(pool.WithClient(ctx, &pool.Client{Move: func() {
			if moves.Load() == dialled { // else gRPC has left this connection already
				r.UpdateState(nextAddress())
			}
		}}), "tcp", addr)
	}
	return grpc.NewClient("passthrough:///"+protocolName, slices.Concat([]grpc.DialOption{grpc.WithConnectParams(connectParams)}, opts, []grpc.DialOption{
		grpc.WithResolvers(r), grpc.WithTransportCredentials(SecuredCredentials()), grpc.WithContextDialer(dialAsClient),
	})...)
}

type moveKey struct{}
