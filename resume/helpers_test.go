package resume

import (
	"context"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	async, write, readByte = testnet.Async, testnet.Write, testnet.ReadByte
	wantErr, wantData      = testnet.WantErr, testnet.WantData

	clientKey, serverKey, otherKey = must(channel.GenerateKey()), must(channel.GenerateKey()), must(channel.GenerateKey())
)

func must[T comparable](v T, err error) T { return testnet.Must(v, err) }

func clientConfig(key *channel.PrivateKey) *channel.Config {
	return &channel.Config{Key: key, Peers: []channel.PublicKey{serverKey.Public()}}
}

// A world is a server and the simulated path to it.
type world struct {
	*testing.T
	path testnet.Link
	cfg  Config // the client's

	mu       sync.Mutex // guards the rest
	inner    *testnet.Listener
	ln       net.Listener
	wires    []*wire // the client's end of each link
	dialErr  error
	dark     bool // nothing gets through
	revoked  bool
	prepare  func(index int, w *wire)
	wrap     func(*testnet.Conn) net.Conn // if set, it takes the place of each wire
	events   map[*Conn][]Event
	sessions []*Conn
}

// simulate runs test on a fake clock. No goroutine may be left at its end.
func simulate(t *testing.T, path testnet.Link, cfg Config, test func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, path: path, events: make(map[*Conn][]Event)}
		cfg.OnEvent = func(c *Conn, e Event) { w.with(func() { w.events[c] = append(w.events[c], e) }) }
		w.cfg = cfg
		w.startServer(cfg)
		defer func() {
			w.ln.Close()
			for _, c := range w.sessions {
				_ = c.Reset()
				<-c.Done()
			}
			time.Sleep(time.Minute) // for handshakes on dead wires
		}()
		test(w)
	})
}

func (w *world) with(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

// startServer makes new links lead to a server that knows no session, and returns
// the function that leads them back.
func (w *world) startServer(cfg Config) (restore func()) {
	inner := testnet.Listen(w.path)
	ln := NewListener(channel.NewListener(inner, &channel.Config{Key: serverKey, VerifyPeer: func(channel.PublicKey) (err error) {
		w.with(func() {
			if w.revoked {
				err = os.ErrPermission
			}
		})
		return err
	}}), &cfg)
	swap := func() { w.with(func() { w.inner, inner, w.ln, ln = inner, w.inner, ln, w.ln }) }
	mine := ln
	w.Cleanup(func() { mine.Close() })
	swap()
	return swap
}

func (w *world) dialAs(ctx context.Context, key *channel.PrivateKey) (*channel.Conn, error) {
	w.mu.Lock()
	err, dark := w.dialErr, w.dark
	var end *wire
	if err == nil && !dark {
		end = &wire{Conn: w.inner.Dial(), cutAfter: [2]int{-1, -1}}
		if w.prepare != nil {
			w.prepare(len(w.wires), end)
		}
		w.wires = append(w.wires, end)
	}
	w.mu.Unlock()
	if dark {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	if err != nil {
		return nil, err
	}
	var transport net.Conn = end
	if w.wrap != nil {
		transport = w.wrap(end.Conn)
	}
	conn := channel.Client(transport, clientConfig(key))
	return conn, conn.HandshakeContext(ctx)
}

func (w *world) dial(ctx context.Context) (*channel.Conn, error) { return w.dialAs(ctx, clientKey) }

func (w *world) connectAs(key *channel.PrivateKey) (client, server *Conn) {
	client = must(Dial(w.Context(), func(ctx context.Context) (*channel.Conn, error) { return w.dialAs(ctx, key) }, &w.cfg))
	server = must(w.ln.Accept()).(*Conn)
	w.sessions = append(w.sessions, client, server)
	return client, server
}

func (w *world) connect() (client, server *Conn) { return w.connectAs(clientKey) }

func (w *world) allWires() (wires []*wire) {
	w.with(func() { wires = slices.Clone(w.wires) })
	return wires
}

func (w *world) cutLinks() {
	for _, end := range w.allWires() {
		_ = end.Close()
	}
}

// loseLinks makes the present links drop everything, as a new address does.
func (w *world) loseLinks() {
	for _, end := range w.allWires() {
		end.Freeze(true)
	}
}

func (w *world) blackout(on bool) {
	w.with(func() { w.dark = on })
	for _, end := range w.allWires() {
		end.Freeze(on)
	}
}

func (w *world) refuse(err error) { w.with(func() { w.dialErr = err }) }

func (w *world) eventsOf(c *Conn) (events []Event) {
	synctest.Wait()
	w.with(func() { events = slices.Clone(w.events[c]) })
	return events
}

func (w *world) wantEvents(c *Conn, want ...EventKind) {
	w.Helper()
	var got []EventKind
	for _, e := range w.eventsOf(c) {
		got = append(got, e.Kind)
	}
	if !slices.Equal(got, want) {
		w.Errorf("got the events %v, want %v", got, want)
	}
}

// takes checks the fake time that f needs.
func (w *world) takes(least, most time.Duration, what string, f func()) {
	w.Helper()
	began := time.Now()
	if f(); time.Since(began) < least || time.Since(began) > most {
		w.Errorf("%s took %v, want %v to %v", what, time.Since(began), least, most)
	}
}

func (w *world) wantWorking(a, b net.Conn) {
	w.Helper()
	for _, way := range [][2]net.Conn{{a, b}, {b, a}} {
		wantErr(w.T, "Write", write(way[0], []byte{1}), nil)
		wantErr(w.T, "Read", readByte(way[1]), nil)
	}
}

// The directions of a wire.
const (
	up = iota
	down
)

// A wire is the client's end of a path that fails after so many bytes.
type wire struct {
	*testnet.Conn
	fault fault

	mu       sync.Mutex
	cutAfter [2]int // by direction; negative for never
	moved    [2]int
	swallow  [2]bool
}

type fault uint8

const (
	faultCut    fault = iota // both ends see it closed
	faultFreeze              // nothing more arrives
	faultStall               // the same, but it comes back to life
	faultOneWay              // nothing more arrives in that direction
	faultCount
)

// allow returns how many of n bytes get through, and whether the fault comes now.
func (w *wire) allow(direction, n int) (_ int, fails bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.swallow[direction] {
		return 0, false
	}
	if left := w.cutAfter[direction] - w.moved[direction]; w.cutAfter[direction] >= 0 && n >= left {
		w.cutAfter[direction], fails = -1, true
		if w.fault != faultStall {
			n, w.swallow[direction] = left, true
		}
	}
	w.moved[direction] += n
	return n, fails
}

func (w *wire) fail() {
	switch w.fault {
	case faultCut:
		_ = w.Close()
	case faultFreeze:
		w.Freeze(true)
	case faultStall:
		w.Freeze(true)
		time.AfterFunc(5500*time.Millisecond, func() { w.Freeze(false) })
	}
}

func (w *wire) Read(p []byte) (int, error) {
	for {
		n, err := w.Conn.Read(p)
		n, fails := w.allow(down, n)
		if fails {
			w.fail()
		}
		if n > 0 || err != nil {
			return n, err
		}
	}
}

func (w *wire) Write(p []byte) (int, error) {
	n, fails := w.allow(up, len(p))
	if _, err := w.Conn.Write(p[:n]); err != nil {
		return 0, err
	}
	if fails {
		w.fail()
	}
	if n < len(p) && w.fault == faultCut {
		return n, syscall.EPIPE
	}
	return len(p), nil
}
