package reconnect

import (
	"context"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var wantErr = testnet.WantErr

func must[T comparable](v T, err error) T { return testnet.Must(v, err) }

func newKey() *channel.PrivateKey { return must(channel.GenerateKey()) }

// A world is hosts, the network between them, and a record of the calls that have run.
type world struct {
	*testing.T
	path  testnet.Link
	began time.Time
	keys  [2]*channel.PrivateKey // the servers'; clients list both

	mu    sync.Mutex // guards the rest, and the state of each host
	wires []*wire
	runs  map[string][]string // by call, the replicas that have run it
}

// simulate runs test on a fake clock. It fails if a goroutine is left.
func simulate(t *testing.T, test func(*world)) {
	t.Helper()
	testnet.Bubble(t, func(t *testing.T) {
		w := &world{
			T: t, path: testnet.Link{Delay: 5 * time.Millisecond}, began: time.Now(),
			keys: [2]*channel.PrivateKey{newKey(), newKey()}, runs: make(map[string][]string),
		}
		t.Cleanup(func() { time.Sleep(20 * time.Minute) }) // for resume's timeout, after all else is closed
		test(w)
	})
}

func (w *world) now() time.Duration { return time.Since(w.began) }

func (w *world) with(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

// change alters the state of hosts, and has each wire follow.
func (w *world) change(f func()) {
	w.with(func() {
		f()
		w.wires = slices.DeleteFunc(w.wires, func(l *wire) bool { return l.near.Closed() && l.far.Closed() })
		for _, l := range w.wires {
			l.near.Freeze(l.lost || !l.client.reaches(l.replica))
		}
	})
}

func (w *world) takes(most time.Duration, what string, f func()) {
	w.Helper()
	began := time.Now()
	if f(); time.Since(began) > most {
		w.Errorf("%s took %v, want at most %v", what, time.Since(began), most)
	}
}

// An address is no IP address, so that nothing asks the system for a route to it.
type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }

// A wire is a TCP connection.
type wire struct {
	near, far *end // the client's, and the server's
	client    *client
	replica   *replica
	process   *process
	lost      bool // nothing will pass again
}

type end struct {
	*testnet.Conn
	remote  address
	largest int // if not zero, a larger write never arrives, and so no later one does
	stuck   atomic.Bool
	isReset atomic.Bool
}

func (e *end) RemoteAddr() net.Addr { return e.remote }

func (e *end) Read(p []byte) (int, error) {
	n, err := e.Conn.Read(p)
	return n, e.explain(err)
}

func (e *end) Write(p []byte) (int, error) {
	if e.largest > 0 && len(p) > e.largest {
		e.stuck.Store(true)
	}
	if e.stuck.Load() && !e.Closed() {
		return len(p), nil
	}
	n, err := e.Conn.Write(p)
	return n, e.explain(err)
}

func (e *end) explain(err error) error {
	if err != nil && e.isReset.Load() {
		return &net.OpError{Op: "read", Net: "tcp", Addr: e.remote, Err: errno.ECONNRESET}
	}
	return err
}

func (e *end) reset() {
	e.isReset.Store(true)
	_ = e.Close()
}

// connect makes a wire. As TCP does, it tries again after one second, then two, and so on.
func (c *client) connect(ctx context.Context, r *replica) (net.Conn, error) {
	for pause := time.Second; ; pause *= 2 {
		conn, err := c.tryToConnect(r)
		if conn != nil || err != nil {
			pause = 2 * c.w.path.Delay
		}
		select {
		case <-ctx.Done():
			if conn != nil {
				_ = conn.Close()
			}
			return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: r.addr, Err: ctx.Err()}
		case <-time.After(pause):
		}
		switch {
		case conn != nil:
			return conn, nil
		case err != nil:
			return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: r.addr, Err: err}
		}
	}
}

// tryToConnect returns neither a connection nor an error if nothing answers.
func (c *client) tryToConnect(r *replica) (*end, error) {
	w := c.w
	w.mu.Lock()
	defer w.mu.Unlock()
	a, b := testnet.Pipe(w.path)
	near, far := &end{Conn: a, remote: r.addr, largest: c.largestUp}, &end{Conn: b, remote: c.addr, largest: c.largestDown}
	switch {
	case c.portal:
		go func() {
			defer func() { _ = far.Close() }()
			_, _ = io.WriteString(far, "HTTP/1.1 302 Found\r\nLocation: http://portal.test/\r\n\r\n")
			_, _ = io.Copy(io.Discard, far)
		}()
	case !c.reaches(r):
		return nil, nil
	case c.refused || r.process == nil:
		return nil, errno.ECONNREFUSED
	default:
		w.wires = append(w.wires, &wire{near: near, far: far, client: c, replica: r, process: r.process})
		r.process.port.Deliver(far)
	}
	return near, nil
}

func (c *client) reaches(r *replica) bool { return !c.offline && !r.dark && c.cutOff[r] == 0 }

// cut resets both ends of the client's wires, where packets pass.
func (c *client) cut() {
	c.w.change(func() {
		for _, l := range c.w.wires {
			if l.client == c && !l.lost && c.reaches(l.replica) {
				l.near.reset()
				l.far.reset()
			}
		}
	})
}

// cutNearEnd resets the client's end of its wires, as a gateway does. The servers hear nothing.
func (c *client) cutNearEnd() {
	c.w.change(func() {
		for _, l := range c.w.wires {
			if l.client == c {
				l.lost = true
				l.near.Freeze(true)
				l.near.reset()
			}
		}
	})
}
