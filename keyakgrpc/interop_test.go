package keyakgrpc_test

import (
	"context"
	"net"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/interop"
	testpb "google.golang.org/grpc/interop/grpc_testing"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/mux"
)

// TestInterop runs those of grpc-go's interoperability cases that test a
// transport and need only a local server. A case that fails exits the process.
func TestInterop(t *testing.T) {
	t.Run("own handshake", func(t *testing.T) {
		runInterop(t, dial(t, serve(t, config(serverKey, clientKey)), config(clientKey, serverKey)))
	})
	t.Run("on streams", func(t *testing.T) {
		ln := mux.NewListener(must(channel.Listen("tcp", "127.0.0.1:0", config(serverKey, clientKey))), nil)
		serveSecured(t, ln)
		dialer := mux.NewDialer(func(ctx context.Context) (net.Conn, error) {
			return channel.DialContext(ctx, "tcp", ln.Addr().String(), config(clientKey, serverKey))
		}, nil)
		t.Cleanup(func() { _ = dialer.Close() })
		runInterop(t, newClient(t, dialer.DialContext))
	})
}

func runInterop(t *testing.T, cc *grpc.ClientConn) {
	for name, run := range map[string]func(context.Context, testpb.TestServiceClient, ...grpc.CallOption){
		"empty_unary":                 interop.DoEmptyUnaryCall,
		"large_unary":                 interop.DoLargeUnaryCall,
		"client_streaming":            interop.DoClientStreaming,
		"server_streaming":            interop.DoServerStreaming,
		"ping_pong":                   interop.DoPingPong,
		"empty_stream":                interop.DoEmptyStream,
		"timeout_on_sleeping_server":  interop.DoTimeoutOnSleepingServer,
		"cancel_after_begin":          interop.DoCancelAfterBegin,
		"cancel_after_first_response": interop.DoCancelAfterFirstResponse,
		"custom_metadata":             interop.DoCustomMetadata,
		"status_code_and_message":     interop.DoStatusCodeAndMessage,
		"special_status_message":      interop.DoSpecialStatusMessage,
	} {
		t.Run(name, func(t *testing.T) { run(t.Context(), testpb.NewTestServiceClient(cc)) })
	}
	t.Run("unimplemented_method", func(t *testing.T) { interop.DoUnimplementedMethod(t.Context(), cc) })
	t.Run("unimplemented_service", func(t *testing.T) {
		interop.DoUnimplementedService(t.Context(), testpb.NewUnimplementedServiceClient(cc))
	})
}
