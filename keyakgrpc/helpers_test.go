package keyakgrpc_test

import (
	"context"
	"net"
	"testing"

	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/interop"
	testpb "google.golang.org/grpc/interop/grpc_testing"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/keyakgrpc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// config returns the config of an end with the given key that accepts peer.
func config(key, peer *channel.PrivateKey) *channel.Config {
	return &channel.Config{Key: key, Peers: []channel.PublicKey{peer.Public()}}
}

var (
	serverKey   = must(channel.GenerateKey())
	clientKey   = must(channel.GenerateKey())
	strangerKey = must(channel.GenerateKey())
)

// serve starts grpc-go's test service on loopback, and returns its address.
func serve(t *testing.T, cfg *channel.Config, opts ...grpc.ServerOption) string {
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	srv := grpc.NewServer(append(opts, grpc.Creds(keyakgrpc.NewCredentials(cfg)))...)
	testpb.RegisterTestServiceServer(srv, interop.NewTestServer())
	go func() { _ = srv.Serve(ln) }()
	t.Cleanup(srv.Stop)
	return ln.Addr().String()
}

func dial(t *testing.T, addr string, cfg *channel.Config, opts ...grpc.DialOption) *grpc.ClientConn {
	cc := must(grpc.NewClient(addr, append(opts, grpc.WithTransportCredentials(keyakgrpc.NewCredentials(cfg)))...))
	t.Cleanup(func() { _ = cc.Close() })
	return cc
}

func call(ctx context.Context, cc *grpc.ClientConn, opts ...grpc.CallOption) error {
	_, err := testpb.NewTestServiceClient(cc).EmptyCall(ctx, &testpb.Empty{}, opts...)
	return err
}
