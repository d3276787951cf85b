package main

import (
	"context"
	"errors"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	testpb "google.golang.org/grpc/interop/grpc_testing"

	"github.com/keyaknet/keyaknet/keyakgrpc"
)

func grpcRows() []row {
	const peer = "gRPC over crypto/tls"
	return []row{
		{name: "gRPC call, 64 bytes each way", peer: peer, unit: microseconds, ours: calls(keyakCredentials, shortMessage), theirs: calls(tlsCredentials, shortMessage)},
		{name: "gRPC call, 1 MiB each way", peer: peer, unit: microseconds, ours: calls(keyakCredentials, 1<<20), theirs: calls(tlsCredentials, 1<<20)},
	}
}

func keyakCredentials() (client, server credentials.TransportCredentials, err error) {
	clientConfig, serverConfig, err := channelConfigs()
	if err != nil {
		return nil, nil, err
	}
	return keyakgrpc.NewCredentials(clientConfig), keyakgrpc.NewCredentials(serverConfig), nil
}

func tlsCredentials() (client, server credentials.TransportCredentials, err error) {
	cfg, err := tlsConfig()
	if err != nil {
		return nil, nil, err
	}
	return credentials.NewTLS(cfg), credentials.NewTLS(cfg), nil
}

type echoService struct {
	testpb.UnimplementedBenchmarkServiceServer
}

func (echoService) UnaryCall(_ context.Context, request *testpb.SimpleRequest) (*testpb.SimpleResponse, error) {
	return &testpb.SimpleResponse{Payload: request.GetPayload()}, nil
}

// calls times unary calls, one after another, with size bytes in each direction.
func calls(newCredentials func() (client, server credentials.TransportCredentials, err error), size int) contender {
	return func(e *env) (trial, error) {
		clientCredentials, serverCredentials, err := newCredentials()
		if err != nil {
			return nil, err
		}
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		server := grpc.NewServer(grpc.Creds(serverCredentials))
		testpb.RegisterBenchmarkServiceServer(server, echoService{})
		go func() { _ = server.Serve(l) }() // the client reports a failure
		e.after(server.Stop)

		conn, err := grpc.NewClient("passthrough:///"+l.Addr().String(),
			grpc.WithTransportCredentials(clientCredentials), grpc.WithNoProxy())
		if err != nil {
			return nil, err
		}
		e.after(func() { _ = conn.Close() })
		client, request := testpb.NewBenchmarkServiceClient(conn), &testpb.SimpleRequest{Payload: &testpb.Payload{Body: make([]byte, size)}}
		return duration(time.Microsecond, func() error {
			response, err := client.UnaryCall(context.Background(), request)
			if err == nil && len(response.GetPayload().GetBody()) != size {
				err = errors.New("the answer has the wrong length")
			}
			return err
		}), nil
	}
}
