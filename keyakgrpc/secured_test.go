package keyakgrpc_test

import (
	"context"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/interop"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/stacks"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyakgrpc"
	"github.com/keyaknet/keyaknet/keyakhttp"
	"github.com/keyaknet/keyaknet/mux"
)

func serveSecured(t *testing.T, ln net.Listener, opts ...grpc.ServerOption) *grpc.Server {
	srv := grpc.NewServer(append(opts, grpc.Creds(keyakgrpc.SecuredCredentials()))...)
	testpb.RegisterTestServiceServer(srv, interop.NewTestServer())
	go func() { _ = srv.Serve(ln) }()
	t.Cleanup(srv.Stop)
	return srv
}

func newClient(t *testing.T, dial stacks.Dial, opts ...grpc.DialOption) *grpc.ClientConn {
	cc := must(keyakgrpc.NewClient(dial, opts...))
	t.Cleanup(func() { _ = cc.Close() })
	return cc
}

type secretToken struct{}

func (secretToken) RequireTransportSecurity() bool { return true }
func (secretToken) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"token": "secret"}, nil
}

// onlyClient refuses any other caller, and answers after a pause.
func onlyClient(pause time.Duration) grpc.ServerOption {
	return grpc.UnaryInterceptor(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		if key, ok := keyakgrpc.Peer(ctx); !ok || key != clientKey.Public() {
			return nil, status.Error(codes.PermissionDenied, "unknown caller")
		}
		if !slices.Contains(metadata.ValueFromIncomingContext(ctx, "token"), "secret") && pause > 0 {
			return nil, status.Error(codes.Unauthenticated, "no token")
		}
		time.Sleep(pause)
		return next(ctx, req)
	})
}

func TestASecuredCallHasItsKeyAndTokenAndSurvivesGracefulStop(t *testing.T) {
	var handshakes atomic.Int32
	cfg := config(serverKey, clientKey)
	cfg.HandshakeDone = func(net.Addr, channel.ConnectionState, time.Duration) { handshakes.Add(1) }
	stacks.Each(t, cfg, config(clientKey, serverKey), func(t *testing.T, ln net.Listener, dial stacks.Dial) {
		handshakes.Store(0)
		srv := serveSecured(t, ln, onlyClient(time.Minute))
		var stopping sync.WaitGroup
		defer stopping.Wait()
		stopping.Go(func() {
			time.Sleep(time.Second)
			srv.GracefulStop()
		})
		err := call(t.Context(), newClient(t, dial, grpc.WithPerRPCCredentials(secretToken{})))
		if err != nil || handshakes.Load() != 1 {
			t.Errorf("got %v, after %d handshakes", err, handshakes.Load())
		}
	})
}

func TestSecuredCredentialsAwaitAHandshakeThatIsUnderWay(t *testing.T) {
	a, b := testnet.Pipe(testnet.Link{Delay: 5 * time.Millisecond})
	serveSecured(t, must(mux.Server(channel.Server(b, config(serverKey, clientKey)), nil)), onlyClient(0))
	session := must(mux.Client(channel.Client(a, config(clientKey, serverKey)), nil))
	defer session.Close()
	testnet.WantErr(t, "call", call(t.Context(), newClient(t, session.DialContext)), nil)
}

func TestSecuredCredentialsRefuseABareConnection(t *testing.T) {
	network := testnet.Listen(testnet.Link{})
	serveSecured(t, mux.NewListener(network, nil))
	dialer := mux.NewDialer(func(context.Context) (net.Conn, error) { return network.Dial(), nil }, nil)
	defer func() { _ = dialer.Close() }()
	if err := call(t.Context(), newClient(t, dialer.DialContext)); status.Code(err) != codes.Unavailable || !strings.Contains(err.Error(), "no channel protects") {
		t.Errorf("the client's credentials: %v", err)
	}

	plain := must(grpc.NewClient("passthrough:///server", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, addr string) (net.Conn, error) { return dialer.DialContext(ctx, "", addr) })))
	defer func() { _ = plain.Close() }()
	if err := call(t.Context(), plain); status.Code(err) != codes.Unavailable {
		t.Errorf("the server's credentials: %v", err)
	}
}

func TestPeerUnderServeHTTP(t *testing.T) {
	handler := grpc.NewServer(onlyClient(0))
	testpb.RegisterTestServiceServer(handler, interop.NewTestServer())
	srv := &http.Server{Handler: handler}
	ln := must(channel.Listen("tcp", "127.0.0.1:0", config(serverKey, clientKey)))
	go func() { _ = keyakhttp.Serve(srv, ln) }()
	defer func() { _ = srv.Close() }()
	testnet.WantErr(t, "call", call(t.Context(), dial(t, ln.Addr().String(), config(clientKey, serverKey))), nil)
}
