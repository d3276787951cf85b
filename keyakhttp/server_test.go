package keyakhttp_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyakhttp"
)

func TestKeepAliveAndTheServersOwnHooks(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		type hookKey struct{}
		var conns atomic.Int32
		url := "http://" + serve(t, &http.Server{
			ConnContext: func(ctx context.Context, c net.Conn) context.Context {
				return context.WithValue(ctx, hookKey{}, c.(*channel.Conn))
			},
			ConnState: func(c net.Conn, state http.ConnState) {
				if _, ok := c.(*channel.Conn); ok && state == http.StateNew {
					conns.Add(1)
				}
			},
			Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Context().Value(hookKey{}) != nil {
					whoami(w, r)
				}
			}),
		}, serverConfig())
		client := newClient(t, clientConfig(proto))
		for range 20 {
			wantCaller(t, client, url, clientKey)
		}
		if n := conns.Load(); n != 1 {
			t.Errorf("%d connections, want 1", n)
		}
	})
}

func TestLargeBodies(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		addr := serve(t, &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(must(io.ReadAll(r.Body))))
		})}, serverConfig())
		want := testnet.Data(1, 2<<20)
		resp, err := newClient(t, clientConfig(proto)).Post("http://"+addr, "", bytes.NewReader(want))
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		if !bytes.Equal(must(io.ReadAll(resp.Body)), want) {
			t.Error("the body came back changed")
		}
	})
}

func TestOneServerOnManyListenersWithStalledHandshakes(t *testing.T) {
	srv := &http.Server{Handler: whoami}
	addrs := []string{serve(t, srv, serverConfig()), serve(t, srv, serverConfig()), serve(t, srv, serverConfig())}
	for _, addr := range addrs {
		stalled := must(net.Dial("tcp", addr))
		t.Cleanup(func() { stalled.Close() })
		wantCaller(t, newClient(t, clientConfig("h2")), "http://"+addr, clientKey)
	}
}

func TestPlainListenerIsRefused(t *testing.T) {
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	conn := must(net.Dial("tcp", ln.Addr().String()))
	defer conn.Close()
	must(io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n"))
	if err := keyakhttp.Serve(&http.Server{Handler: whoami}, ln); !strings.Contains(err.Error(), "channel.NewListener") {
		t.Errorf("Serve: %v", err)
	}
	if answer, _ := io.ReadAll(conn); len(answer) > 0 {
		t.Errorf("answered %q", answer)
	}
	if key, ok := keyakhttp.Peer(httptest.NewRequest(http.MethodGet, "/", nil)); ok {
		t.Errorf("a plain request has the key %v", key)
	}
}

func TestListenAndServe(t *testing.T) {
	addr := make(chan string)
	srv := &http.Server{Addr: "127.0.0.1:0", BaseContext: func(ln net.Listener) context.Context {
		addr <- ln.Addr().String()
		return context.Background()
	}}
	if err := keyakhttp.ListenAndServe(srv, &channel.Config{VerifyPeer: channel.AnyPeer}); !strings.Contains(err.Error(), "Config.Key") {
		t.Errorf("with no key: %v", err)
	}
	done := make(chan error)
	go func() { done <- keyakhttp.ListenAndServe(srv, serverConfig()) }()
	if got, err := get(newClient(t, clientConfig()), "http://"+<-addr); !strings.HasPrefix(got, "404") {
		t.Errorf("got %q, %v; want the default mux's answer", got, err)
	}
	if err := errors.Join(srv.Shutdown(t.Context()), <-done); !errors.Is(err, http.ErrServerClosed) {
		t.Error(err)
	}
}

func TestHijack(t *testing.T) {
	addr := serve(t, &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, buffered, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		must(io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: shout\r\n\r\n"))
		must(conn.Write(bytes.ToUpper(must(io.ReadAll(buffered)))))
	})}, serverConfig())
	req := must(http.NewRequest(http.MethodGet, "http://"+addr, nil))
	req.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"shout"}}
	resp, err := newClient(t, clientConfig()).Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	must(io.WriteString(resp.Body.(io.Writer), "hello"))
	if err := resp.Body.(interface{ CloseWrite() error }).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	if got, err := io.ReadAll(resp.Body); string(got) != "HELLO" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

// slow takes a minute to answer, unless the caller leaves.
var slow = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	select {
	case <-time.After(time.Minute):
		whoami(w, r)
	case <-r.Context().Done():
	}
})

func TestShutdownLetsRequestsFinish(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		synctest.Test(t, func(t *testing.T) {
			srv := &http.Server{Handler: slow}
			client := &http.Client{Transport: simulate(t, srv, proto)}
			start, done := time.Now(), make(chan error)
			time.AfterFunc(time.Second, func() { done <- srv.Shutdown(t.Context()) })
			wantCaller(t, client, "http://server", clientKey)
			if err := <-done; err != nil || time.Since(start) > time.Minute+3*time.Second {
				t.Errorf("Shutdown: %v after %v", err, time.Since(start))
			}
		})
	})
}

func TestClientTimeouts(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		synctest.Test(t, func(t *testing.T) {
			transport := simulate(t, &http.Server{Handler: slow}, proto)
			transport.ResponseHeaderTimeout = 5 * time.Second
			for limit, want := range map[time.Duration]time.Duration{time.Second: time.Second, 0: 5 * time.Second} {
				start := time.Now()
				_, err := get(&http.Client{Transport: transport, Timeout: limit}, "http://server")
				if netErr, ok := errors.AsType[net.Error](err); !ok || !netErr.Timeout() || time.Since(start) != want {
					t.Errorf("got %v after %v, want a timeout after %v", err, time.Since(start), want)
				}
			}
		})
	})
}

func TestServerTimeouts(t *testing.T) {
	for request, want := range map[string]time.Duration{
		"GET / HTTP/1.1\r\nHo": 1 * time.Second,
		"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nx": 2 * time.Second,
		"GET / HTTP/1.1\r\nHost: a\r\n\r\n":                        3 * time.Second,
	} {
		synctest.Test(t, func(t *testing.T) {
			srv := &http.Server{Handler: whoami, ReadHeaderTimeout: time.Second, ReadTimeout: 2 * time.Second, IdleTimeout: 3 * time.Second}
			conn := must(simulate(t, srv, "http/1.1").DialContext(t.Context(), "", ""))
			defer conn.Close()
			start := time.Now()
			must(io.WriteString(conn, request))
			if _, err := io.ReadAll(conn); err != nil || time.Since(start) != want {
				t.Errorf("%q: closed after %v with %v, want %v", request, time.Since(start), err, want)
			}
		})
	}
}

// The next two tests are why go.mod asks for Go 1.26.8: see golang/go 80205 and 80876.

func TestASilentPeerIsTimedOut(t *testing.T) {
	for _, sent := range []string{"", "PRI * HTTP"} {
		synctest.Test(t, func(t *testing.T) {
			srv := &http.Server{Handler: whoami, ReadHeaderTimeout: time.Second}
			conn := must(simulate(t, srv, "http/1.1").DialContext(t.Context(), "", ""))
			defer conn.Close()
			start := time.Now()
			_ = conn.SetDeadline(start.Add(time.Minute))
			must(io.WriteString(conn, sent))
			if _, err := io.ReadAll(conn); err != nil || time.Since(start) > 2*time.Second {
				t.Errorf("after %q: closed after %v with %v", sent, time.Since(start), err)
			}
		})
	}
}

func TestABusyConnectionOutlivesReadHeaderTimeout(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		synctest.Test(t, func(t *testing.T) {
			transport := simulate(t, &http.Server{Handler: slow, ReadHeaderTimeout: time.Second}, proto)
			wantCaller(t, &http.Client{Transport: transport}, "http://server", clientKey)
		})
	})
}
