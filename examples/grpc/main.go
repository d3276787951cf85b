// Grpc runs three services that know each other by the names in their certificates. The shop
// may call orders, and orders may call both others. No service holds another's key.
package main

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/keyakgrpc"
)

const (
	shop     = "spiffe://example.com/shop"
	orders   = "spiffe://example.com/orders"
	payments = "spiffe://example.com/payments"
)

func main() {
	dir := must(os.MkdirTemp("", "grpc-example"))
	defer func() { _ = os.RemoveAll(dir) }()
	issue(dir, shop, orders, payments) // stands for your CA

	// Only orders can connect to payments. All can connect to the other two, which decide for each call.
	shopSvc := start(dir, "shop", "spiffe://example.com/*", orders)
	ordersSvc := start(dir, "orders", "spiffe://example.com/*", shop)
	paymentsSvc := start(dir, "payments", orders, orders)
	defer shopSvc.server.GracefulStop()
	defer ordersSvc.server.GracefulStop()
	defer paymentsSvc.server.GracefulStop()

	fmt.Println("shop calls orders:         ", shopSvc.call(ordersSvc.addr, orders))
	fmt.Println("orders calls payments:     ", ordersSvc.call(paymentsSvc.addr, payments))
	fmt.Println("payments calls orders:     ", paymentsSvc.call(ordersSvc.addr, orders))
	fmt.Println("shop calls payments:       ", shopSvc.call(paymentsSvc.addr, payments))
	fmt.Println("shop answers for payments: ", ordersSvc.call(shopSvc.addr, payments))
}

// A service is a server and a client, with one certificate for both.
type service struct {
	cert   *identity.Certificate
	ca     *identity.Authority
	server *grpc.Server
	addr   string
}

// start runs the service whose files in dir are named after it. The names that match mayConnect
// can connect, and mayCall can use its methods.
func start(dir, name, mayConnect, mayCall string) *service {
	s := &service{
		cert: must(identity.Load(filepath.Join(dir, name+".crt"), filepath.Join(dir, name+".key"))),
		ca:   must(identity.LoadAuthority(filepath.Join(dir, "ca.crt"))),
	}
	allowed := caller(mayCall)
	s.server = grpc.NewServer(
		grpc.Creds(keyakgrpc.NewCredentials(s.config(mayConnect))),
		grpc.UnaryInterceptor(allowed.unary), grpc.StreamInterceptor(allowed.streaming))
	healthpb.RegisterHealthServer(s.server, health.NewServer()) // stands for your service
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	s.addr = ln.Addr().String()
	go func() { _ = s.server.Serve(ln) }()
	return s
}

func (s *service) config(peer string) *channel.Config {
	return &channel.Config{Certificate: s.cert, Authority: s.ca, PeerNames: []string{peer}}
}

// call tries a unary and a streaming method at addr, where it expects the service named server.
func (s *service) call(addr, server string) string {
	cc := must(grpc.NewClient(addr, grpc.WithTransportCredentials(keyakgrpc.NewCredentials(s.config(server)))))
	defer func() { _ = cc.Close() }()

	ctx, client := context.Background(), healthpb.NewHealthClient(cc)
	_, checkErr := client.Check(ctx, &healthpb.HealthCheckRequest{})
	watch, watchErr := client.Watch(ctx, &healthpb.HealthCheckRequest{})
	if watchErr == nil {
		_, watchErr = watch.Recv()
	}
	return fmt.Sprintf("Check %v, Watch %v", status.Code(checkErr), status.Code(watchErr))
}

// A caller is the name that may call a service's methods.
type caller string

func (c caller) authorise(ctx context.Context, method string) error {
	if name, ok := keyakgrpc.PeerName(ctx); !ok || name != string(c) {
		return status.Errorf(codes.PermissionDenied, "%q may not call %s", name, method)
	}
	return nil
}

func (c caller) unary(ctx context.Context, req any, info *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
	if err := c.authorise(ctx, info.FullMethod); err != nil {
		return nil, err
	}
	return next(ctx, req)
}

func (c caller) streaming(srv any, stream grpc.ServerStream, info *grpc.StreamServerInfo, next grpc.StreamHandler) error {
	if err := c.authorise(stream.Context(), info.FullMethod); err != nil {
		return err
	}
	return next(srv, stream)
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
