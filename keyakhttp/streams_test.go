package keyakhttp_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/stacks"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyakhttp"
	"github.com/keyaknet/keyaknet/mux"
)

// eachStack runs test on a fake clock for each stack, with the function that starts
// a server on it and returns a client.
func eachStack(t *testing.T, proto string, test func(t *testing.T, start func(*http.Server) *http.Client)) {
	stacks.Each(t, serverConfig(), clientConfig(), func(t *testing.T, ln net.Listener, dial stacks.Dial) {
		test(t, func(srv *http.Server) *http.Client {
			serveOn(t, srv, ln)
			transport := &http.Transport{DialContext: dial, Protocols: new(http.Protocols)}
			transport.Protocols.SetHTTP1(proto != "h2")
			transport.Protocols.SetUnencryptedHTTP2(proto == "h2")
			t.Cleanup(transport.CloseIdleConnections)
			return &http.Client{Transport: transport}
		})
	})
}

func TestShutdownLetsRequestsFinishOnEveryStack(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		eachStack(t, proto, func(t *testing.T, start func(*http.Server) *http.Client) {
			srv := &http.Server{Handler: slow}
			client, done := start(srv), make(chan error)
			time.AfterFunc(time.Second, func() { done <- srv.Shutdown(t.Context()) })
			wantCaller(t, client, "http://server", clientKey)
			if err := <-done; err != nil {
				t.Errorf("Shutdown: %v", err)
			}
		})
	})
}

func TestACutResponseNeverLooksWholeOnAnyStack(t *testing.T) {
	eachStack(t, "http/1.1", func(t *testing.T, start func(*http.Server) *http.Client) {
		srv := halfServer(http.Header{"Transfer-Encoding": {"identity"}}, endings["panic"])
		srv.ConnContext = nil
		if got, err := get(start(srv), "http://server"); got != "half" || err == nil {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestAHijackedConnectionAndABareContextKnowTheirPeer(t *testing.T) {
	eachStack(t, "http/1.1", func(t *testing.T, start func(*http.Server) *http.Client) {
		client := start(&http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			key, _ := keyakhttp.PeerFromContext(context.WithoutCancel(r.Context()))
			conn, _, err := http.NewResponseController(w).Hijack()
			defer must(conn, err).Close()
			state, ok := channel.StateOf(conn)
			must(fmt.Fprint(conn, "HTTP/1.0 200 OK\r\n\r\n", key, ok && state.Peer == key))
		})})
		wantCaller(t, client, "http://server", clientKey)
	})
	if key, ok := keyakhttp.PeerFromContext(t.Context()); ok {
		t.Errorf("a context of no request has the key %v", key)
	}
}

func TestAHijackedChannelKeepsItsMethods(t *testing.T) {
	addr := serve(t, &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		defer must(conn, err).Close()
		_, isTCP := conn.(interface{ NetConn() net.Conn }).NetConn().(*net.TCPConn)
		must(fmt.Fprint(conn, "HTTP/1.0 200 OK\r\n\r\n", isTCP))
	})}, serverConfig())
	if got, err := get(newClient(t, clientConfig()), "http://"+addr); got != "true" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestStreamsWithoutAChannelAreRefused(t *testing.T) {
	network := testnet.Listen(testnet.Link{})
	session := must(mux.Client(network.Dial(), nil))
	defer session.Close()
	stream := must(session.Open(t.Context()))
	must(io.WriteString(stream, "GET / HTTP/1.0\r\n\r\n"))
	if err := keyakhttp.Serve(&http.Server{Handler: whoami}, mux.NewListener(network, nil)); !strings.Contains(err.Error(), "channel.NewListener") {
		t.Errorf("Serve: %v", err)
	}
	if answer, err := io.ReadAll(stream); len(answer) > 0 || err == nil {
		t.Errorf("answered %q, %v", answer, err)
	}
}
