package keyakhttp_test

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/keyakhttp"
)

// eavesdrop listens in the clear, and fails the test if a client shows it
// anything of a request, or tries TLS.
func eavesdrop(t *testing.T) string {
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	heard := make(chan []byte, 1)
	go func() {
		defer close(heard)
		if conn, err := ln.Accept(); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
			all, _ := io.ReadAll(conn)
			heard <- all
		}
	}()
	t.Cleanup(func() {
		ln.Close()
		if all := <-heard; len(all) == 0 || all[0] == 0x16 || bytes.Contains(all, []byte("secret")) || bytes.Contains(all, []byte("HTTP/")) {
			t.Errorf("heard %.40q, want a handshake", all)
		}
	})
	return ln.Addr().String()
}

func TestNothingLeavesOutsideAChannel(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		redirector := "http://" + serve(t, &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, r.FormValue("to"), http.StatusTemporaryRedirect)
		})}, serverConfig()) + "/?to="
		original := keyakhttp.NewTransport(clientConfig(proto))
		for _, transport := range []*http.Transport{original, original.Clone()} {
			for _, prefix := range []string{"http://", "https://", redirector + "http://", redirector + "https://"} {
				_, err := get(&http.Client{Transport: transport}, prefix+eavesdrop(t)+"/secret")
				if !errors.Is(err, channel.ErrNotKeyaknet) {
					t.Errorf("%s: got %v, want ErrNotKeyaknet", prefix, err)
				}
			}
			transport.CloseIdleConnections()
		}
	})
}

func TestBothSchemesReachTheServer(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		addr := serve(t, &http.Server{Handler: whoami}, serverConfig())
		clone := &http.Client{Transport: keyakhttp.NewTransport(clientConfig(proto)).Clone()}
		defer clone.CloseIdleConnections()
		for _, scheme := range []string{"https://", "http://"} {
			wantCaller(t, newClient(t, clientConfig(proto)), scheme+addr, clientKey)
			wantCaller(t, clone, scheme+addr, clientKey)
		}
	})
}

func TestProxiesOfTheEnvironmentAreIgnored(t *testing.T) {
	// net/http exempts loopback from them, so only the field can show it.
	if transport := keyakhttp.NewTransport(clientConfig()); transport.Proxy != nil || transport.Clone().Proxy != nil {
		t.Error("the transport has a Proxy")
	}
}

func TestChoiceOfVersion(t *testing.T) {
	var only1, only2 http.Protocols
	only1.SetHTTP1(true)
	only2.SetHTTP2(true)
	h1, h2, both := []string{"http/1.1"}, []string{"h2"}, []string{"h2", "http/1.1"}
	for _, tt := range []struct {
		name           string
		client, server []string
		protocols      *http.Protocols // the server's
		want           int             // the major version, or 0 for a failure
		wantErr        error
	}{
		{name: "defaults", want: 1},
		{name: "client asks", client: h2, want: 2},
		{name: "server offers", server: both, want: 1},
		{name: "both ask", client: h2, server: both, want: 2},
		{name: "client takes either", client: both, server: both, want: 1},
		{name: "client takes either, server has one", client: both, server: h1, protocols: &only1, want: 1},
		{name: "server has only HTTP/2", client: h2, protocols: &only2, want: 2},
		{name: "server says it lacks HTTP/2", client: h2, server: h1, wantErr: channel.ErrNoCommonProtocol},
		{name: "server says it lacks HTTP/1", client: both, server: h2, wantErr: channel.ErrNoCommonProtocol},
		{name: "server lacks HTTP/2", client: h2, protocols: &only1},
		{name: "server lacks HTTP/1", protocols: &only2},
	} {
		t.Run(tt.name, func(t *testing.T) {
			addr := serve(t, &http.Server{Handler: whoami, Protocols: tt.protocols}, serverConfig(tt.server...))
			got := 0
			resp, err := newClient(t, clientConfig(tt.client...)).Get("http://" + addr)
			if err == nil {
				got = resp.ProtoMajor
				resp.Body.Close()
			}
			if got != tt.want || tt.wantErr != nil && !errors.Is(err, tt.wantErr) {
				t.Errorf("got HTTP/%d, %v; want HTTP/%d, %v", got, err, tt.want, tt.wantErr)
			}
		})
	}
}

func TestProtocolsFieldAsksForHTTP2(t *testing.T) {
	transport := keyakhttp.NewTransport(clientConfig())
	defer transport.CloseIdleConnections()
	transport.Protocols = new(http.Protocols)
	transport.Protocols.SetUnencryptedHTTP2(true)
	addr := serve(t, &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { sendNow(w, r.Proto) })}, serverConfig())
	if got, err := get(&http.Client{Transport: transport}, "http://"+addr); got != "HTTP/2.0" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestGetConfigChangesKeysAndPeers(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		var current atomic.Pointer[channel.Config]
		current.Store(serverConfig())
		url := "http://" + serve(t, &http.Server{Handler: whoami}, &channel.Config{GetConfig: current.Load})
		wantCaller(t, newClient(t, clientConfig(proto)), url, clientKey)

		newKey := must(channel.GenerateKey())
		current.Store(trusting(strangerKey, newKey))
		wantCaller(t, newClient(t, trusting(newKey, strangerKey, proto)), url, strangerKey)
		if _, err := get(newClient(t, trusting(newKey, clientKey, proto)), url); !errors.Is(err, channel.ErrRefused) {
			t.Errorf("the removed peer: %v", err)
		}
		if _, err := get(newClient(t, trusting(serverKey, strangerKey, proto)), url); !errors.Is(err, channel.ErrKeyMismatch) {
			t.Errorf("the old server key: %v", err)
		}
	})
}

func TestBadConfigFailsRequests(t *testing.T) {
	plain := httptest.NewServer(whoami)
	defer plain.Close()
	for _, cfg := range []*channel.Config{nil, {}} {
		if _, err := get(newClient(t, cfg), plain.URL); err == nil || !strings.Contains(err.Error(), "Peers") {
			t.Errorf("got %v, want advice on Peers", err)
		}
	}
}
