package flow

import (
	"bytes"
	"context"
	"net"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A tally is a Meter that remembers the drops.
type tally struct {
	mu    sync.Mutex
	drops map[Reason]int
}

func (*tally) Sent(int)     {}
func (*tally) Received(int) {}

func (m *tally) Dropped(r Reason) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.drops == nil {
		m.drops = make(map[Reason]int)
	}
	m.drops[r]++
}

func (m *tally) dropped(reasons ...Reason) (n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, r := range reasons {
		n += m.drops[r]
	}
	return n
}

// A stalling connection holds back what arrives while it is stalled, as the buffers
// of a link do in an outage.
type stalling struct {
	net.Conn
	mu    sync.Mutex
	until time.Time
}

func (c *stalling) stall(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.until = time.Now().Add(d)
}

func (c *stalling) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.mu.Lock()
	until := c.until
	c.mu.Unlock()
	time.Sleep(time.Until(until))
	return n, err
}

type arrival struct {
	data []byte
	at   time.Time
}

// A bench is two ends of a link. The far one serves each flow, and notes what arrives.
type bench struct {
	tally
	near, far *Link
	inbound   *stalling // the far end's connection
	table     Table
	work      sync.WaitGroup
	dialTime  time.Duration

	arrivalsMu sync.Mutex
	arrivals   []arrival
}

func simulate(t *testing.T, link testnet.Link, test func(*testing.T, *bench)) {
	t.Helper()
	// yamux pools its timers, and none may cross the bubble's wall.
	emptyPools := func() { runtime.GC(); runtime.GC() }
	emptyPools()
	defer emptyPools()
	synctest.Test(t, func(t *testing.T) {
		near, far := testnet.Pipe(link)
		b := &bench{inbound: &stalling{Conn: far}}
		cfg := &mux.Config{LinkTimeout: time.Hour, MaxStreams: 10_000}
		b.near, b.far = NewLink(testnet.Must(mux.Client(near, cfg))), NewLink(testnet.Must(mux.Server(b.inbound, cfg)))
		b.work.Go(func() { b.serve(b.near) })
		b.work.Go(func() { b.serve(b.far) })
		defer b.work.Wait()
		defer b.far.session.Close()
		defer b.near.session.Close()
		test(t, b)
	})
}

func (b *bench) newFlow() *Flow { return New(context.Background(), &b.table, b, func() {}) }

func (b *bench) serve(l *Link) {
	for {
		stream, err := l.session.AcceptStream(context.Background())
		if err != nil {
			return
		}
		b.work.Go(func() {
			if m, _ := wire.Read(stream); m.Type == wire.Clock {
				l.AnswerClock(stream)
				return
			}
			f := b.newFlow()
			time.Sleep(b.dialTime)
			_ = f.Serve(l, stream, &sink{bench: b, closed: make(chan struct{})})
		})
	}
}

// open returns the near end of a new flow.
func (b *bench) open() *Flow {
	f := b.newFlow()
	b.work.Go(func() { _ = f.Request(b.near, wire.Message{Type: wire.ConnectUDP}, func([]byte) error { return nil }) })
	return f
}

func (b *bench) arrived() []arrival {
	b.arrivalsMu.Lock()
	defer b.arrivalsMu.Unlock()
	return slices.Clone(b.arrivals)
}

// A sink is a target that never answers.
type sink struct {
	bench  *bench
	closed chan struct{}
}

func (*sink) Addr() net.Addr             { return nil }
func (*sink) Moved(context.Context) bool { return false }

func (s *sink) Close() error {
	close(s.closed)
	return nil
}

func (s *sink) Receive() (socket.Datagram, error) {
	<-s.closed
	return socket.Datagram{}, net.ErrClosed
}

func (s *sink) Send(d socket.Datagram) error {
	s.bench.arrivalsMu.Lock()
	defer s.bench.arrivalsMu.Unlock()
	s.bench.arrivals = append(s.bench.arrivals, arrival{bytes.Clone(d.Data), time.Now()})
	return nil
}
