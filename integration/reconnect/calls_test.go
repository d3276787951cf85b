package reconnect

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyakgrpc"
	"github.com/keyaknet/keyaknet/keyakhttp"
	"github.com/keyaknet/keyaknet/mux"
)

// A protocol carries the ID of a call to a handler, and tells the caller that it has run.
type protocol struct {
	name   string
	serve  func(ln net.Listener, run func(id string)) (stop, kill func())
	client func(*mux.Dialer) (send func(ctx context.Context, id string) error, done func())
}

var (
	streams       = protocol{"streams", serveStreams, streamClient}
	httpOneShot   = protocol{"HTTP", serveHTTP, httpClient(false)}
	httpKeepAlive = protocol{"HTTP with keep-alive", serveHTTP, httpClient(true)}
	gRPC          = protocol{"gRPC", serveGRPC, grpcClient}

	allProtocols = []protocol{streams, httpOneShot, httpKeepAlive, gRPC}
)

func serveStreams(ln net.Listener, run func(string)) (stop, kill func()) {
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			go func() {
				defer conn.Close()
				if line, err := bufio.NewReader(conn).ReadString('\n'); err == nil {
					run(strings.TrimSuffix(line, "\n"))
					_, _ = io.WriteString(conn, line)
				}
			}()
		}
	}()
	return func() {}, func() {}
}

func streamClient(d *mux.Dialer) (func(context.Context, string) error, func()) {
	return func(ctx context.Context, id string) error {
		st, err := d.Open(ctx)
		if err != nil {
			return err
		}
		defer st.Close()
		defer context.AfterFunc(ctx, func() { _ = st.Close() })()
		err = testnet.Write(st, []byte(id+"\n"))
		if err == nil && len(id)%2 == 0 {
			err = st.CloseWrite()
		}
		answer, readErr := io.ReadAll(st)
		if err = errors.Join(err, readErr); err == nil && string(answer) != id+"\n" {
			panic(fmt.Sprintf("the call %s got the answer %q", id, answer))
		}
		if err != nil {
			err = &callError{st.RemoteAddr(), err}
		}
		return err
	}, func() {}
}

// A callError is from a call that had a stream.
type callError struct {
	replica net.Addr
	error
}

func (e *callError) Error() string { return fmt.Sprintf("at %v: %v", e.replica, e.error) }
func (e *callError) Unwrap() error { return e.error }

func serveHTTP(ln net.Listener, run func(string)) (stop, kill func()) {
	srv := &http.Server{ReadHeaderTimeout: time.Hour, Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { run(r.URL.RawQuery) })}
	go func() { _ = keyakhttp.Serve(srv, ln) }()
	return func() { _ = srv.Shutdown(context.Background()) }, func() { _ = srv.Close() }
}

// httpClient posts, which net/http never repeats. With keep-alive it cannot: a server may
// close an idle connection just as a request sets out, over TLS too.
func httpClient(keepAlive bool) func(*mux.Dialer) (func(context.Context, string) error, func()) {
	method := http.MethodPost
	if keepAlive {
		method = http.MethodGet
	}
	return func(d *mux.Dialer) (func(context.Context, string) error, func()) {
		transport := &http.Transport{DialContext: d.DialContext, DisableKeepAlives: !keepAlive}
		return func(ctx context.Context, id string) error {
			response, err := transport.RoundTrip(must(http.NewRequestWithContext(ctx, method, "http://service/?"+id, http.NoBody)))
			if err != nil {
				return err
			}
			return response.Body.Close()
		}, transport.CloseIdleConnections
	}
}

type health struct {
	healthpb.UnimplementedHealthServer
	run func(string)
}

func (h health) Check(_ context.Context, r *healthpb.HealthCheckRequest) (*healthpb.HealthCheckResponse, error) {
	h.run(r.GetService())
	return new(healthpb.HealthCheckResponse), nil
}

func serveGRPC(ln net.Listener, run func(string)) (stop, kill func()) {
	srv := grpc.NewServer(grpc.Creds(keyakgrpc.SecuredCredentials()))
	healthpb.RegisterHealthServer(srv, health{run: run})
	go func() { _ = srv.Serve(ln) }()
	return srv.GracefulStop, func() {} // it ends with its listener and its connections
}

func grpcClient(d *mux.Dialer) (func(context.Context, string) error, func()) {
	cc := must(keyakgrpc.NewClient(d.DialContext))
	return func(ctx context.Context, id string) error {
		_, err := healthpb.NewHealthClient(cc).Check(ctx, &healthpb.HealthCheckRequest{Service: id})
		return err
	}, func() { _ = cc.Close() }
}

// run is every handler. An ID begins with the time that its call takes.
func (r *replica) run(id string) {
	r.w.with(func() {
		if r.w.runs[id] = append(r.w.runs[id], string(r.addr)); len(r.w.runs[id]) > 1 {
			r.w.Errorf("the call %s ran on %v", id, r.w.runs[id])
		}
	})
	work, _, _ := strings.Cut(id, "/")
	time.Sleep(must(time.ParseDuration(work)))
}

// A call is the record of one that has ended.
type call struct {
	id           string
	began, ended time.Duration
	abandoned    bool // its patience ran out
	err          error
}

func (c *client) call(work, patience time.Duration) call {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	k := call{id: fmt.Sprintf("%v/%s/%d", work, c.addr, c.calls.Add(1)), began: c.w.now()}
	k.err = c.send(ctx, k.id)
	k.ended = c.w.now()
	k.abandoned = k.err != nil && k.ended-k.began >= patience
	return k
}

// ranOn returns the replica that has run k, or "".
func (w *world) ranOn(k call) (addr address) {
	w.with(func() { addr = address(strings.Join(w.runs[k.id], "")) })
	return addr
}

// wantCall checks that a new call succeeds in time.
func (c *client) wantCall(patience time.Duration) {
	c.w.Helper()
	k := c.call(0, patience)
	wantErr(c.w.T, fmt.Sprint("a call at ", k.began), k.err, nil)
}

// longCall begins one, and returns a function that waits for its result.
func (c *client) longCall(work time.Duration) func() error {
	wait := testnet.Async(func() error { return c.call(work, time.Hour).err })
	time.Sleep(time.Second)
	return wait
}

// repeat runs f n times, with a pause between the beginnings, and returns what it gave.
func repeat(n int, pause time.Duration, f func(i int) call) []call {
	calls := make([]call, n)
	var callers sync.WaitGroup
	for i := range calls {
		callers.Go(func() { calls[i] = f(i) })
		time.Sleep(pause)
	}
	callers.Wait()
	return calls
}

func (w *world) wantNoneFailed(calls []call) {
	w.Helper()
	if failed := slices.DeleteFunc(slices.Clone(calls), func(k call) bool { return k.err == nil }); len(failed) > 0 {
		w.Errorf("%d of %d calls failed; the first, from %v to %v: %v", len(failed), len(calls), failed[0].began, failed[0].ended, failed[0].err)
	}
}
