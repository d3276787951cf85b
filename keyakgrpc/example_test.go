package keyakgrpc_test

import (
	"context"
	"fmt"
	"log"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/keyakgrpc"
)

func Example() {
	serverKey, clientKey := must(channel.GenerateKey()), must(channel.GenerateKey())
	serverConfig := &channel.Config{Key: serverKey, Peers: []channel.PublicKey{clientKey.Public()}}
	clientConfig := &channel.Config{Key: clientKey, Peers: []channel.PublicKey{serverKey.Public()}}

	announce := func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		key, ok := keyakgrpc.Peer(ctx)
		fmt.Println("called by our client:", ok && key == clientKey.Public())
		return next(ctx, req)
	}
	srv := grpc.NewServer(grpc.Creds(keyakgrpc.NewCredentials(serverConfig)), grpc.UnaryInterceptor(announce))
	healthpb.RegisterHealthServer(srv, health.NewServer())
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = srv.Serve(ln) }()
	defer srv.Stop()

	cc, err := grpc.NewClient(ln.Addr().String(), grpc.WithTransportCredentials(keyakgrpc.NewCredentials(clientConfig)))
	if err != nil {
		log.Print(err)
		return
	}
	defer func() { _ = cc.Close() }()
	fmt.Println(must(healthpb.NewHealthClient(cc).Check(context.Background(), &healthpb.HealthCheckRequest{})).GetStatus())
	// Output:
	// called by our client: true
	// SERVING
}
