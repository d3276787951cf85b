package ws

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"strings"
	"testing"
	"unicode"

	"go.uber.org/goleak"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	wsURL  = "ws://tunnel.test/t"
	wssURL = "wss://tunnel.test/t"

	upgradeRequest = "GET /t HTTP/1.1\r\nHost: tunnel.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n" +
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n"
)

// A testServer is a listener, and the means to reach it.
type testServer struct {
	net.Listener
	addr     endpoint.LinkAddr
	cert     testcert.Cert
	dial     func() net.Conn
	failures chan error
}

func newServer(t testing.TB, url string, inner net.Listener, dial func() net.Conn) *testServer {
	s := &testServer{addr: parse(url), cert: testcert.New("tunnel.test"), dial: dial, failures: make(chan error, 4*maxUpgrades)}
	s.Listener = NewListener(inner, ServerConfig{
		Addr:         s.addr,
		Certificate:  func() *tls.Certificate { return s.cert.TLS },
		TrustedProxy: netip.Addr.IsLoopback,
		Failed:       func(_ net.Addr, err error) { s.failures <- err },
		Stalled:      func(err error) { s.failures <- err },
	})
	t.Cleanup(func() { s.Close() })
	return s
}

// simulated returns a server for a testing/synctest bubble.
func simulated(t testing.TB, url string, link testnet.Link) *testServer {
	inner := testnet.Listen(link)
	return newServer(t, url, inner, func() net.Conn { return inner.Dial() })
}

func onLoopback(t testing.TB, url string) *testServer {
	inner := testnet.Must(net.Listen("tcp", "127.0.0.1:0"))
	return newServer(t, url, inner, func() net.Conn { return testnet.Must(net.Dial("tcp", inner.Addr().String())) })
}

func parse(url string) endpoint.LinkAddr { return testnet.Must(endpoint.ParseServerURL(url)) }

func (s *testServer) config(headers ...string) ClientConfig {
	cfg := ClientConfig{Roots: s.cert.Roots}
	for _, text := range headers {
		cfg.Headers = append(cfg.Headers, testnet.Must(ParseHeader(text)))
	}
	return cfg
}

// pair returns the ends of a WebSocket.
func (s *testServer) pair(t testing.TB, headers ...string) (client, server net.Conn) {
	client = testnet.Must(Client(context.Background(), s.dial(), s.addr, s.config(headers...)))
	testnet.Must(client.Write([]byte{0})) // Accept waits for it
	server = testnet.Must(s.Accept())
	testnet.Must(server.Read(make([]byte, 1)))
	t.Cleanup(func() { client.Close(); server.Close() })
	return client, server
}

func forEachCarrier(t *testing.T, test func(t *testing.T, url string)) {
	t.Run("ws", func(t *testing.T) { test(t, wsURL) })
	t.Run("wss", func(t *testing.T) { test(t, wssURL) })
}

// wantCause checks that err names its cause, and holds no secret or control character.
func wantCause(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") || hasControl(err.Error()) {
		t.Errorf("got error %q, want %q", err, cause)
	}
}

func hasControl(text string) bool {
	return strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) })
}
