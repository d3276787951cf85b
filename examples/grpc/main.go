// Grpc runs a gRPC service that authorises each call by the caller's key, and
// calls it with three keys.
package main

import (
	"context"
	"fmt"
	"log"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/keyakgrpc"
)

func main() {
	serverKey := must(channel.GenerateKey())
	admin, guest, stranger := must(channel.GenerateKey()), must(channel.GenerateKey()), must(channel.GenerateKey())

	// Peers says who may connect. The interceptors say who may call what.
	cfg := &channel.Config{Key: serverKey, Peers: []channel.PublicKey{admin.Public(), guest.Public()}}
	rules := policy{admin: admin.Public()}
	srv := grpc.NewServer(
		grpc.Creds(keyakgrpc.NewCredentials(cfg)),
		grpc.UnaryInterceptor(rules.unary),
		grpc.StreamInterceptor(rules.stream),
	)
	healthpb.RegisterHealthServer(srv, health.NewServer()) // stands for your service
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = srv.Serve(ln) }()
	defer srv.GracefulStop()

	fmt.Println("admin:   ", call(ln.Addr().String(), admin, serverKey.Public()))
	fmt.Println("guest:   ", call(ln.Addr().String(), guest, serverKey.Public()))
	fmt.Println("stranger:", call(ln.Addr().String(), stranger, serverKey.Public()))
}

// A policy lets every peer call Check, and keeps the other methods for one key.
type policy struct{ admin channel.PublicKey }

func (p policy) authorise(ctx context.Context, method string) error {
	key, ok := keyakgrpc.Peer(ctx)
	if ok && (key == p.admin || method == healthpb.Health_Check_FullMethodName) {
		return nil
	}
	return status.Errorf(codes.PermissionDenied, "the key %v may not call %s", key, method)
}

func (p policy) unary(ctx context.Context, req any, info *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
	if err := p.authorise(ctx, info.FullMethod); err != nil {
		return nil, err
	}
	return next(ctx, req)
}

func (p policy) stream(srv any, stream grpc.ServerStream, info *grpc.StreamServerInfo, next grpc.StreamHandler) error {
	if err := p.authorise(stream.Context(), info.FullMethod); err != nil {
		return err
	}
	return next(srv, stream)
}

// call tries each method as the holder of key, and describes the results.
func call(addr string, key *channel.PrivateKey, server channel.PublicKey) string {
	cfg := &channel.Config{Key: key, Peers: []channel.PublicKey{server}}
	cc := must(grpc.NewClient(addr, grpc.WithTransportCredentials(keyakgrpc.NewCredentials(cfg))))
	defer func() { _ = cc.Close() }()

	ctx, client := context.Background(), healthpb.NewHealthClient(cc)
	_, checkErr := client.Check(ctx, &healthpb.HealthCheckRequest{})
	_, listErr := client.List(ctx, &healthpb.HealthListRequest{})
	watch, watchErr := client.Watch(ctx, &healthpb.HealthCheckRequest{})
	if watchErr == nil {
		_, watchErr = watch.Recv()
	}
	return fmt.Sprintf("Check %v, List %v, Watch %v", status.Code(checkErr), status.Code(listErr), status.Code(watchErr))
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
