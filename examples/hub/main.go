// Hub calls the gRPC service of a worker that has no port of its own, as behind
// NAT. The worker dials the hub, and a streaming call goes on through a cut link.
package main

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
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

func main() {
	ctx := context.Background()
	hubKey, workerKey := must(channel.GenerateKey()), must(channel.GenerateKey())
	hubConfig := &channel.Config{Key: hubKey, Peers: []channel.PublicKey{workerKey.Public()}}
	workerConfig := &channel.Config{Key: workerKey, Peers: []channel.PublicKey{hubKey.Public()}}
	port := cuttable{must(net.Listen("tcp", "127.0.0.1:0")), make(chan net.Conn, 16)}
	service := health.NewServer() // stands for your service
	go runWorker(ctx, port.Addr().String(), workerConfig, service)

	// The hub accepts a worker, and calls it.
	ln := resume.NewListener(channel.NewListener(port, hubConfig), nil)
	defer ln.Close()
	session := must(mux.Server(must(ln.Accept()), nil))
	defer session.Close()
	worker := must(keyakgrpc.NewClient(session.DialContext))
	defer func() { _ = worker.Close() }()

	state, _ := channel.StateOf(session.NetConn())
	fmt.Println("the worker has the right key:", state.Peer == workerKey.Public())
	watch := must(healthpb.NewHealthClient(worker).Watch(ctx, &healthpb.HealthCheckRequest{}))
	fmt.Println("the call reports", must(watch.Recv()).GetStatus())

	fmt.Println("cutting the link")
	(<-port.links).Close()
	service.SetServingStatus("", healthpb.HealthCheckResponse_NOT_SERVING)
	fmt.Println("the same call reports", must(watch.Recv()).GetStatus())
}

// runWorker serves until the hub closes the session, or has been out of reach for
// 15 minutes. A real worker would then start again.
func runWorker(ctx context.Context, hub string, cfg *channel.Config, service healthpb.HealthServer) {
	srv := grpc.NewServer(grpc.Creds(keyakgrpc.SecuredCredentials()))
	healthpb.RegisterHealthServer(srv, service)
	defer srv.Stop()

	// The worker dials out, and serves on that connection.
	conn := must(resume.Dial(ctx, func(ctx context.Context) (*channel.Conn, error) {
		return channel.DialContext(ctx, "tcp", hub, cfg)
	}, nil))
	_ = srv.Serve(must(mux.Client(conn, nil)))
}

// A cuttable listener hands out the sockets that it accepts, so that main can play
// a failing network.
type cuttable struct {
	net.Listener
	links chan net.Conn
}

func (l cuttable) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.links <- conn
	}
	return conn, err
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
