package keyakhttp_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyakhttp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var (
	serverKey   = must(channel.GenerateKey())
	clientKey   = must(channel.GenerateKey())
	strangerKey = must(channel.GenerateKey())
)

func trusting(peer, key *channel.PrivateKey, protos ...string) *channel.Config {
	return &channel.Config{Key: key, Peers: []channel.PublicKey{peer.Public()}, NextProtos: protos}
}

func serverConfig(protos ...string) *channel.Config { return trusting(clientKey, serverKey, protos...) }
func clientConfig(protos ...string) *channel.Config { return trusting(serverKey, clientKey, protos...) }

// eachVersion runs test with the NextProtos entry of each version of HTTP.
func eachVersion(t *testing.T, test func(t *testing.T, proto string)) {
	t.Run("HTTP1", func(t *testing.T) { test(t, "http/1.1") })
	t.Run("HTTP2", func(t *testing.T) { test(t, "h2") })
}

// whoami answers with the caller's key.
var whoami = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	key, ok := keyakhttp.Peer(r)
	_, _ = fmt.Fprint(w, key, ok)
})

// serve runs srv on loopback until the test ends, and returns its address.
func serve(t *testing.T, srv *http.Server, cfg *channel.Config) string {
	ln := must(channel.Listen("tcp", "127.0.0.1:0", cfg))
	serveOn(t, srv, ln)
	return ln.Addr().String()
}

func serveOn(t *testing.T, srv *http.Server, ln net.Listener) {
	done := make(chan error)
	go func() { done <- keyakhttp.Serve(srv, ln) }()
	t.Cleanup(func() {
		_ = srv.Close()
		if err := <-done; !errors.Is(err, http.ErrServerClosed) {
			t.Errorf("Serve: %v", err)
		}
	})
}

func newClient(t *testing.T, cfg *channel.Config) *http.Client {
	client := &http.Client{Transport: keyakhttp.NewTransport(cfg)}
	t.Cleanup(client.CloseIdleConnections)
	return client
}

// simulate runs srv on a simulated link, for tests on synctest's clock. Every
// URL of the transport leads there.
func simulate(t *testing.T, srv *http.Server, proto string) *http.Transport {
	t.Cleanup(func() { time.Sleep(time.Second) }) // net/http may pause before it closes a connection
	ln := testnet.Listen(testnet.Link{})
	serveOn(t, srv, channel.NewListener(ln, serverConfig()))
	transport := keyakhttp.NewTransport(clientConfig(proto))
	transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn := channel.Client(ln.Dial(), clientConfig(proto))
		return conn, conn.HandshakeContext(ctx)
	}
	t.Cleanup(transport.CloseIdleConnections)
	return transport
}

// get returns the body at url, as far as it came.
func get(client *http.Client, url string) (string, error) {
	resp, err := client.Get(url)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return string(body), err
}

// wantCaller checks that whoami, at url, knows client by key.
func wantCaller(t *testing.T, client *http.Client, url string, key *channel.PrivateKey) {
	t.Helper()
	if got, err := get(client, url); err != nil || got != fmt.Sprint(key.Public(), true) {
		t.Errorf("got %q, %v; want the key %v", got, err, key.Public())
	}
}

func sendNow(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}
