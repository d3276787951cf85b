package scenario

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/net/proxy"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/client"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/server"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience bounds every wait, so that a fault fails a test and does not hang it.
const patience = 60 * time.Second

var allModes = []endpoint.Mode{endpoint.Local, endpoint.Reverse, endpoint.SOCKS, endpoint.Stdio}

func eachMode(t *testing.T, test func(*testing.T, endpoint.Mode)) {
	t.Helper()
	for _, mode := range allModes {
		t.Run(mode.String(), func(t *testing.T) { test(t, mode) })
	}
}

// A rig starts servers, clients and applications on one network, and stops them
// when the test ends.
type rig struct {
	*testing.T
	network socket.Network
	dir     string
	conns   []net.Conn // the applications'
}

func newRig(t *testing.T, network socket.Network) *rig {
	r := &rig{T: t, network: network, dir: t.TempDir()}
	t.Cleanup(r.closeConns)
	return r
}

func (r *rig) closeConns() {
	for _, conn := range r.conns {
		conn.Close()
	}
	r.conns = nil
}

// A loopback is the real network, and remembers its links so that they can be cut.
type loopback struct {
	socket.System
	mu    sync.Mutex
	links []net.Conn
}

func onLoopback(t *testing.T) (*rig, *loopback) {
	network := new(loopback)
	return newRig(t, network), network
}

func (n *loopback) Dial(ctx context.Context, addr endpoint.Addr, role socket.Role) (net.Conn, error) {
	conn, err := n.System.Dial(ctx, addr, role)
	if err == nil && role == socket.Plain {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.links = append(n.links, conn)
	}
	return conn, err
}

func (n *loopback) cutLinks() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, link := range n.links {
		link.Close()
	}
	n.links = nil
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) await(what string, ready func() bool) {
	r.Helper()
	for limit, pause := time.Now().Add(patience), 100*time.Microsecond; !ready(); pause = min(2*pause, 20*time.Millisecond) {
		if time.Now().After(limit) {
			r.Fatalf("still waiting for %s", what)
		}
		time.Sleep(pause)
	}
}

// within fails the test unless f returns within limit of fake time.
func (r *rig) within(limit time.Duration, what string, f func()) {
	r.Helper()
	began := time.Now()
	if f(); time.Since(began) > limit {
		r.Errorf("%s took %v, more than %v", what, time.Since(began), limit)
	}
}

func addr(text string) endpoint.Addr { return testnet.Must(endpoint.ParseListen(text)) }

// key returns the public half of the key file with that name, which it makes if need be.
func (r *rig) key(name string) string {
	path := filepath.Join(r.dir, name)
	if _, err := os.Stat(path); err != nil {
		r.check(testnet.Must(channel.GenerateKey()).Save(path))
	}
	return testnet.Must(channel.LoadPrivateKey(path)).Public().String()
}

// unset, after a key's equals sign, leaves out that key and its default.
const unset = " unset"

func (r *rig) source(lines []string, defaults ...string) config.Source {
	for _, line := range defaults {
		key, _, _ := strings.Cut(line, "=")
		if !slices.ContainsFunc(lines, func(l string) bool { return strings.HasPrefix(l, key+"=") }) {
			lines = append([]string{line}, lines...)
		}
	}
	lines = slices.DeleteFunc(slices.Clone(lines), func(l string) bool { return strings.HasSuffix(l, unset) })
	path := filepath.Join(r.dir, "config.toml")
	r.check(os.WriteFile(path, []byte(strings.Join(lines, "\n")), 0o600))
	return config.Source{File: path}
}

// set returns a line of a config file.
func set[T any](key string, values ...T) string {
	texts := make([]string, len(values))
	for i, v := range values {
		texts[i] = fmt.Sprintf("%q", fmt.Sprint(v))
	}
	if len(texts) == 1 {
		return key + " = " + texts[0]
	}
	return key + " = [" + strings.Join(texts, ", ") + "]"
}

// peer returns the section for the key file with that name.
func (r *rig) peer(name string, lines ...string) string {
	return strings.Join(append([]string{"[[peer]]", set("name", name), set("key", r.key(name))}, lines...), "\n")
}

const anywhere = `allow = ["127.0.0.1:*"]` + "\n" + `allow_listen = ["127.0.0.1:*"]`

func (r *rig) serverConfig(lines ...string) *config.Server {
	r.Helper()
	r.key("server")
	cfg, err := config.LoadServer(r.source(lines, `key = "server"`, `listen = "127.0.0.1:0"`, `drain_timeout = "0s"`))
	r.check(err)
	return cfg
}

func (r *rig) clientConfig(at endpoint.Addr, lines ...string) *config.Client {
	r.Helper()
	r.key("a")
	cfg, err := config.LoadClient(r.source(lines, `key = "a"`, set("server", at), set("server_key", r.key("server")), `drain_timeout = "0s"`))
	r.check(err)
	return cfg
}

type logs struct {
	*observer.ObservedLogs
	rig *rig
}

func (r *rig) reporter() (*report.Reporter, logs) {
	core, observed := observer.New(zap.InfoLevel)
	l := logs{observed, r}
	r.Cleanup(func() {
		if lines := l.lines(); r.Failed() {
			r.Log("\n" + strings.Join(lines[max(0, len(lines)-30):], "\n"))
		}
	})
	return report.New(zap.New(core), "v-test"), l
}

func unlogged() *report.Reporter { return report.New(zap.NewNop(), "") }

// lines returns the log, without the lines that lack one of parts.
func (l logs) lines(parts ...string) (lines []string) {
	for _, e := range l.All() {
		line := fmt.Sprint(e.Message, " ", e.ContextMap())
		if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) }) {
			lines = append(lines, line)
		}
	}
	return lines
}

func (l logs) awaitLine(parts ...string) {
	l.rig.Helper()
	l.rig.await(fmt.Sprintf("a log line with %q", parts), func() bool { return len(l.lines(parts...)) > 0 })
}

type testServer struct {
	*server.Server
	logs
	addr         endpoint.Addr
	Metrics      *report.Metrics
	ReloadFailed func(error)
}

func (r *rig) server(lines ...string) testServer {
	r.Helper()
	reporter, logs := r.reporter()
	s, err := server.Start(r.serverConfig(lines...), r.network, reporter)
	r.check(err)
	r.Cleanup(s.Shutdown)
	return testServer{s, logs, s.Addrs()[0].Addr, reporter.Metrics, reporter.ReloadFailed}
}

type testClient struct {
	*client.Client
	logs
	Metrics *report.Metrics
}

func (r *rig) client(at endpoint.Addr, lines ...string) testClient {
	r.Helper()
	reporter, logs := r.reporter()
	c, err := client.Start(r.clientConfig(at, lines...), r.network, reporter)
	r.check(err)
	r.Cleanup(c.Shutdown)
	return testClient{c, logs, reporter.Metrics}
}

// forwardAddr waits until the client is ready, and returns its first forward's address.
func (c testClient) forwardAddr() endpoint.Addr {
	c.rig.Helper()
	c.rig.await("the client to be ready", func() bool { return c.Ready() == nil })
	return c.Addrs()[0]
}

// A target is an application that listens.
type target struct {
	rig   *rig
	addr  endpoint.Addr
	conns chan net.Conn
}

func (r *rig) target(at string) target {
	r.Helper()
	ln, err := r.network.Listen(addr(at), socket.Application)
	r.check(err)
	t := target{r, socket.Bound(addr(at), ln), make(chan net.Conn, 2000)}
	done := make(chan struct{})
	go func() {
		defer close(done)
		socket.Accept(ln, func(conn net.Conn) { t.conns <- conn }, func(error) {})
	}()
	r.Cleanup(func() {
		ln.Close()
		for <-done; len(t.conns) > 0; {
			(<-t.conns).Close()
		}
	})
	return t
}

func (t target) accept() net.Conn {
	t.rig.Helper()
	select {
	case conn := <-t.conns:
		return t.rig.own(conn)
	case <-time.After(patience):
		t.rig.Fatal("the target got no connection")
		return nil
	}
}

func (t target) wantNoVisitor() {
	t.rig.Helper()
	if len(t.conns) > 0 {
		t.rig.Error("the target got a connection")
	}
}

// closedPort returns an address at which the test has just stopped listening. A
// connection to it stays open, so that the port is not handed to another listener.
func (r *rig) closedPort() endpoint.Addr {
	ln, err := r.network.Listen(addr("127.0.0.1:0"), socket.Plain)
	r.check(err)
	defer ln.Close()
	at := socket.Bound(addr("127.0.0.1:0"), ln)
	r.own(testnet.Must(r.network.Dial(context.Background(), at, socket.Application)))
	r.own(testnet.Must(ln.Accept()))
	return at
}

func (r *rig) own(conn net.Conn) net.Conn {
	_ = conn.SetDeadline(time.Now().Add(patience))
	r.conns = append(r.conns, conn)
	return conn
}

// Dial connects as an application whose Close is a reset.
func (r *rig) Dial(_, address string) (net.Conn, error) {
	conn, err := r.network.Dial(context.Background(), addr(address), socket.Application)
	if err != nil {
		return nil, err
	}
	return r.own(conn), nil
}

func (r *rig) dial(a endpoint.Addr) net.Conn {
	r.Helper()
	conn, err := r.Dial("", a.String())
	r.check(err)
	return conn
}

// A route leads visitors through a tunnel to one target.
type route struct {
	rig    *rig
	client testClient // for -W, only its logs
	visit  func() (net.Conn, error)
}

func (r *rig) route(mode endpoint.Mode, at, to endpoint.Addr, lines ...string) route {
	r.Helper()
	if mode == endpoint.Stdio {
		return r.stdioRoute(r.clientConfig(at, lines...), to)
	}
	spec := "0:" + to.String()
	if mode == endpoint.SOCKS {
		spec = "0"
	}
	c := r.client(at, append(lines, set(mode.String(), spec))...)
	return route{r, c, func() (net.Conn, error) {
		if mode != endpoint.SOCKS {
			return r.Dial("", c.forwardAddr().String())
		}
		return testnet.Must(proxy.SOCKS5("tcp", c.forwardAddr().String(), nil, r)).Dial("tcp", to.String())
	}}
}

type halfCloser struct{ net.Conn }

func (h halfCloser) Close() error { return socket.CloseWrite(h.Conn) }

// stdioRoute gives Stdio a socket for its input and output, and turns an error
// into a reset of that socket and a log line.
func (r *rig) stdioRoute(cfg *config.Client, to endpoint.Addr) route {
	reporter, logs := r.reporter()
	pipes := r.target("127.0.0.1:0")
	return route{r, testClient{logs: logs}, func() (net.Conn, error) {
		visitor := r.dial(pipes.addr)
		stdio := pipes.accept()
		_ = stdio.SetDeadline(time.Time{})
		wait := testnet.Async(func() error {
			if err := client.Stdio(r.Context(), cfg, r.network, reporter, to, stdio, halfCloser{stdio}); err != nil {
				reporter.Log.Error("exit", zap.Error(err))
				return stdio.Close()
			}
			socket.Finish(stdio)
			return nil
		})
		r.Cleanup(func() {
			r.closeConns()
			_ = wait()
		})
		return visitor, nil
	}}
}

// open returns both applications' ends of a new connection that works.
func (rt route) open(t target) (visitor, served net.Conn) {
	rt.rig.Helper()
	visitor, err := rt.visit()
	rt.rig.check(err)
	served = t.accept()
	rt.rig.wantWorking(visitor, served)
	return visitor, served
}

// wantFailure checks that a new visitor gets an error, and no data.
func (rt route) wantFailure() {
	rt.rig.Helper()
	visitor, err := rt.visit()
	switch {
	case err == nil:
		rt.rig.wantReset(visitor)
	case errors.Is(err, io.EOF) || errors.Is(err, os.ErrDeadlineExceeded):
		rt.rig.Errorf("the visitor got %v", err)
	}
}

// wantWorking sends both ways. The target speaks first.
func (r *rig) wantWorking(visitor, served net.Conn) {
	r.Helper()
	for _, way := range [][2]net.Conn{{served, visitor}, {visitor, served}} {
		_ = way[0].SetDeadline(time.Now().Add(patience))
		_ = way[1].SetDeadline(time.Now().Add(patience))
		r.check(testnet.Write(way[0], []byte("hello")))
		r.wantNext(way[1], []byte("hello"))
	}
}

func (r *rig) wantNext(conn net.Conn, want []byte) {
	r.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(conn, got); err != nil || !bytes.Equal(got, want) {
		r.Fatalf("read %.80q, %v; want %.80q", got, err, want)
	}
}

func (r *rig) wantReset(conns ...net.Conn) {
	r.Helper()
	for _, conn := range conns {
		if _, err := io.Copy(io.Discard, conn); !errors.Is(err, errno.ECONNRESET) {
			r.Errorf("the application's connection ended with %v, want a reset", err)
		}
	}
}

// sendAll writes data and half-closes, in the background.
func sendAll(conn net.Conn, data []byte) (wait func() error) {
	return testnet.Async(func() error { return errors.Join(testnet.Write(conn, data), socket.CloseWrite(conn)) })
}

// flood writes until it cannot.
func flood(conn net.Conn) (wait func() error) {
	return testnet.Async(func() error {
		for {
			if err := testnet.Write(conn, zeros); err != nil {
				return err
			}
		}
	})
}

var zeros = make([]byte, 32<<10)
