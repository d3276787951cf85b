package resume

import (
	"context"
	"errors"
	"net"
	"net/http"
	"runtime"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

// outage is far longer than mux's link timeout, and ends on a new address.
func (w *world) outage() {
	w.blackout(true)
	time.Sleep(5 * time.Minute)
	w.with(func() { w.dark = false })
}

func (w *world) dialSession(ctx context.Context) (net.Conn, error) {
	conn, err := Dial(ctx, w.dial, nil)
	if err != nil {
		return nil, err
	}
	w.with(func() { w.sessions = append(w.sessions, conn) })
	return conn, nil
}

// resetSessions comes before a server or a client is closed. Those call Close under
// their own locks, and the fake clock would not move while it waits.
func (w *world) resetSessions() {
	w.with(func() {
		for _, c := range w.sessions {
			_ = c.Reset()
		}
	})
	time.Sleep(time.Minute)
}

func TestStreamsGoOnAfterAnOutage(t *testing.T) {
	defer func() { runtime.GC(); runtime.GC() }() // yamux pools timers, which must not leave the bubble
	simulate(t, wan, Config{}, func(w *world) {
		near, far := w.connect()
		client, server := must(mux.Client(near, nil)), must(mux.Server(far, nil))
		data := testnet.Data(1, 4<<20)
		stream := must(client.Open(w.Context()))
		sent := async(func() error { return errors.Join(write(stream, data), stream.CloseWrite()) })
		accepted := must(server.Accept())
		w.outage()
		wantData(w.T, accepted, data, nil)
		wantErr(w.T, "the end", errors.Join(sent(), client.Close(), server.Close()), nil)
		w.takes(0, time.Second, "ending", func() { <-near.Done(); <-far.Done() })
	})
}

func TestHTTPGoesOnAfterAnOutage(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		data := testnet.Data(1, 4<<20)
		server := &http.Server{ReadHeaderTimeout: time.Hour, Handler: http.HandlerFunc(func(out http.ResponseWriter, _ *http.Request) { _, _ = out.Write(data) })}
		go func() { _ = server.Serve(w.ln) }()
		defer func() { _ = server.Close() }()
		client := &http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return w.dialSession(ctx) }}}
		defer w.resetSessions()
		for range 2 {
			response, err := client.Get("http://server/")
			if err != nil {
				w.Fatal(err)
			}
			w.outage()
			wantData(w.T, response.Body, data, nil)
			wantErr(w.T, "Close", response.Body.Close(), nil)
		}
	})
}

func TestGRPCStreamGoesOnAfterAnOutage(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		server, service := grpc.NewServer(), health.NewServer()
		healthpb.RegisterHealthServer(server, service)
		go func() { _ = server.Serve(w.ln) }()
		defer server.Stop()
		client := must(grpc.NewClient("passthrough:server", grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return w.dialSession(ctx) })))
		defer func() { _ = client.Close() }()
		defer w.resetSessions()

		updates := must(healthpb.NewHealthClient(client).Watch(w.Context(), new(healthpb.HealthCheckRequest)))
		must(updates.Recv())
		service.Shutdown()
		w.outage()
		if got := must(updates.Recv()).GetStatus(); got != healthpb.HealthCheckResponse_NOT_SERVING {
			w.Errorf("got %v", got)
		}
	})
}

func TestSessionOverTransportsUnlikeASocket(t *testing.T) {
	for name, wrap := range map[string]func(*testnet.Conn, <-chan struct{}) net.Conn{
		"no deadlines":        func(c *testnet.Conn, _ <-chan struct{}) net.Conn { return testnet.NoDeadlines(c) },
		"read outlives close": func(c *testnet.Conn, _ <-chan struct{}) net.Conn { return testnet.ReadOutlivesClose(c) },
		"dies on a deadline":  func(c *testnet.Conn, _ <-chan struct{}) net.Conn { return testnet.DiesOnDeadline(c) },
		"blocks on close":     func(c *testnet.Conn, end <-chan struct{}) net.Conn { return testnet.BlocksOnClose(c, end) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, testnet.Link{Rate: 1 << 20}, Config{}, func(w *world) {
				end := make(chan struct{})
				defer w.cutLinks()
				defer close(end)
				w.wrap = func(c *testnet.Conn) net.Conn { return wrap(c, end) }
				client, server := w.connect()
				w.outage()
				w.wantWorking(client, server)
				testnet.TransferUnderDeadlines(w.T, client, server)
				w.loseLinks()
				w.takes(0, 5*time.Second, "ending", func() { _ = client.Reset(); <-client.Done() })
			})
		})
	}
}
