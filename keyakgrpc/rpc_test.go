package keyakgrpc_test

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/keyakgrpc"
)

// bearer is a per-RPC credential that travels only on a secure transport.
type bearer string

func (b bearer) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	info, _ := credentials.RequestInfoFromContext(ctx)
	return map[string]string{"authorization": string(b)}, credentials.CheckSecurityLevel(info.AuthInfo, credentials.PrivacyAndIntegrity)
}

func (bearer) RequireTransportSecurity() bool { return true }

func TestEachEndKnowsTheOther(t *testing.T) {
	seen := make(chan context.Context, 1)
	addr := serve(t, config(serverKey, clientKey), grpc.UnaryInterceptor(
		func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
			seen <- ctx
			return next(ctx, req)
		}))
	cc := dial(t, addr, config(clientKey, serverKey), grpc.WithPerRPCCredentials(bearer("token")))
	var server peer.Peer
	if err := call(t.Context(), cc, grpc.Peer(&server), grpc.CallAuthority("other.example")); err != nil {
		t.Fatal(err)
	}
	ctx := <-seen
	if key, ok := keyakgrpc.Peer(ctx); !ok || key != clientKey.Public() {
		t.Errorf("Peer = %v, %v; want the client's key", key, ok)
	}
	for name, want := range map[string]string{"authorization": "token", ":authority": "other.example"} {
		if got := metadata.ValueFromIncomingContext(ctx, name); !slices.Equal(got, []string{want}) {
			t.Errorf("%s = %q, want %q", name, got, want)
		}
	}
	info := server.AuthInfo.(keyakgrpc.AuthInfo)
	if info.State.Peer != serverKey.Public() || info.AuthType() != "keyaknet" || info.SecurityLevel != credentials.PrivacyAndIntegrity {
		t.Errorf("the client sees %+v", info)
	}
}

func TestPeerOfOtherTransports(t *testing.T) {
	for _, ctx := range []context.Context{
		t.Context(),
		peer.NewContext(t.Context(), &peer.Peer{}),
		peer.NewContext(t.Context(), &peer.Peer{AuthInfo: credentials.TLSInfo{}}),
	} {
		if key, ok := keyakgrpc.Peer(ctx); ok {
			t.Errorf("Peer = %v, true", key)
		}
	}
}

func TestGetConfigChangesKeysAndPeers(t *testing.T) {
	var current atomic.Pointer[channel.Config]
	current.Store(config(serverKey, clientKey))
	addr := serve(t, &channel.Config{GetConfig: current.Load})
	before := dial(t, addr, config(clientKey, serverKey))
	if err := call(t.Context(), before); err != nil {
		t.Fatal(err)
	}

	newKey := must(channel.GenerateKey())
	current.Store(config(newKey, strangerKey))
	if err := errors.Join(call(t.Context(), before), call(t.Context(), dial(t, addr, config(strangerKey, newKey)))); err != nil {
		t.Errorf("the old connection and the new peer: %v", err)
	}
	for want, cfg := range map[error]*channel.Config{
		channel.ErrRefused:     config(clientKey, newKey),
		channel.ErrKeyMismatch: config(strangerKey, serverKey),
	} {
		err := call(t.Context(), dial(t, addr, cfg))
		if status.Code(err) != codes.Unavailable || !strings.Contains(err.Error(), want.Error()) {
			t.Errorf("got %v, want Unavailable with %q", err, want)
		}
	}
}

func TestPlaintextClientIsReported(t *testing.T) {
	failures := make(chan error, 100)
	cfg := config(serverKey, clientKey)
	cfg.HandshakeFailed = func(_ net.Addr, err error) { failures <- err }
	cc := must(grpc.NewClient(serve(t, cfg), grpc.WithTransportCredentials(insecure.NewCredentials())))
	defer func() { _ = cc.Close() }()
	if err := call(t.Context(), cc); status.Code(err) != codes.Unavailable {
		t.Errorf("call: %v", err)
	}
	if err := <-failures; !errors.Is(err, channel.ErrNotKeyaknet) {
		t.Errorf("HandshakeFailed got %v", err)
	}
}

func TestCutFailsTheStreamAndClientReconnects(t *testing.T) {
	transports := make(chan net.Conn, 100)
	cc := dial(t, serve(t, config(serverKey, clientKey)), config(clientKey, serverKey),
		grpc.WithContextDialer(func(ctx context.Context, addr string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
			transports <- conn
			return conn, err
		}))
	stream := must(testpb.NewTestServiceClient(cc).FullDuplexCall(t.Context()))
	if err := stream.Send(&testpb.StreamingOutputCallRequest{ResponseParameters: []*testpb.ResponseParameters{{Size: 1}}}); err != nil {
		t.Fatal(err)
	}
	must(stream.Recv())
	if err := (<-transports).(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	if _, err := stream.Recv(); err == nil || errors.Is(err, io.EOF) {
		t.Errorf("Recv after a cut: %v", err)
	}
	if err := call(t.Context(), cc, grpc.WaitForReady(true)); err != nil {
		t.Errorf("call after a cut: %v", err)
	}
}
