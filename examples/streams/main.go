// Streams runs a gRPC service on streams, authorises each call by the name of the
// caller's key, and calls it with three keys.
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
	"github.com/keyaknet/keyaknet/mux"
)

// peers says who may connect. A real one comes from channel.LoadPeerList.
var peers channel.PeerList

func main() {
	serverKey := must(channel.GenerateKey())
	admin, guest, stranger := must(channel.GenerateKey()), must(channel.GenerateKey()), must(channel.GenerateKey())
	peers.Add(admin.Public(), "admin")
	peers.Add(guest.Public(), "guest")

	ln := mux.NewListener(must(channel.Listen("tcp", "127.0.0.1:0", &channel.Config{Key: serverKey, PeerList: &peers})), nil)
	srv := grpc.NewServer(grpc.Creds(keyakgrpc.SecuredCredentials()), grpc.UnaryInterceptor(unary), grpc.StreamInterceptor(streaming))
	healthpb.RegisterHealthServer(srv, health.NewServer()) // stands for your service
	go func() { _ = srv.Serve(ln) }()

	fmt.Println("admin:   ", call(ln.Addr().String(), admin, serverKey.Public()))
	fmt.Println("guest:   ", call(ln.Addr().String(), guest, serverKey.Public()))
	fmt.Println("stranger:", call(ln.Addr().String(), stranger, serverKey.Public()))

	srv.GracefulStop()
	_ = ln.Shutdown(context.Background()) // waits until the last answers have left
}

// authorise lets every peer call Check, and keeps the other methods for the admin.
func authorise(ctx context.Context, method string) error {
	key, _ := keyakgrpc.Peer(ctx)
	name, ok := peers.Name(key)
	if ok && (name == "admin" || method == healthpb.Health_Check_FullMethodName) {
		return nil
	}
	return status.Errorf(codes.PermissionDenied, "%q may not call %s", name, method)
}

func unary(ctx context.Context, req any, info *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
	if err := authorise(ctx, info.FullMethod); err != nil {
		return nil, err
	}
	return next(ctx, req)
}

func streaming(srv any, stream grpc.ServerStream, info *grpc.StreamServerInfo, next grpc.StreamHandler) error {
	if err := authorise(stream.Context(), info.FullMethod); err != nil {
		return err
	}
	return next(srv, stream)
}

// call tries each method as the holder of key, and describes the results.
func call(addr string, key *channel.PrivateKey, server channel.PublicKey) string {
	cfg := &channel.Config{Key: key, Peers: []channel.PublicKey{server}}
	dialer := mux.NewDialer(func(ctx context.Context) (net.Conn, error) { return channel.DialContext(ctx, "tcp", addr, cfg) }, nil)
	defer func() { _ = dialer.Close() }()
	cc := must(keyakgrpc.NewClient(dialer.DialContext))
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
