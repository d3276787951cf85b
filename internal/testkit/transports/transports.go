// Package transports runs tests over connections that are unlike a socket: the
// simulated ones of testnet, and the real ones that they are modelled on.
package transports

import (
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A Transport is one kind of connection.
type Transport struct {
	Name string
	Real bool // if not, it can run on the clock of testing/synctest

	// Deadlines is what becomes of a deadline that expires during a call.
	Deadlines Deadlines

	over func(t *testing.T, a, b *testnet.Conn) (client, server net.Conn)
}

// Deadlines is how a Transport treats deadlines.
type Deadlines int

// The ways to treat them.
const (
	Kept Deadlines = iota
	Unsupported
	Fatal
)

// All lists the transports.
var All = []Transport{
	{"no deadlines", false, Unsupported, atBothEnds(func(_ *testing.T, c *testnet.Conn) net.Conn {
		return testnet.NoDeadlines(c)
	})},
	{"Read outlives Close", false, Kept, atBothEnds(func(_ *testing.T, c *testnet.Conn) net.Conn {
		return testnet.ReadOutlivesClose(c)
	})},
	{"dies on a deadline", false, Fatal, atBothEnds(func(_ *testing.T, c *testnet.Conn) net.Conn {
		return testnet.DiesOnDeadline(c)
	})},
	{"blocks on Close", false, Kept, atBothEnds(func(t *testing.T, c *testnet.Conn) net.Conn {
		return testnet.BlocksOnClose(c, t.Context().Done())
	})},
	{"nothing ends a Read", false, Unsupported, atBothEnds(func(t *testing.T, c *testnet.Conn) net.Conn {
		return testnet.BlocksOnClose(testnet.NoDeadlines(c), t.Context().Done())
	})},
	{"SSH", true, Unsupported, overSSH},
	{"WebSocket", true, Fatal, overWebSocket},
	{"yamux stream", true, Kept, overYamux},
}

func atBothEnds(wrap func(*testing.T, *testnet.Conn) net.Conn) func(*testing.T, *testnet.Conn, *testnet.Conn) (net.Conn, net.Conn) {
	return func(t *testing.T, a, b *testnet.Conn) (net.Conn, net.Conn) { return wrap(t, a), wrap(t, b) }
}

// Connect returns both ends of a new connection, and the link beneath them, which
// can be frozen. The link is cut when the test ends.
func (tr Transport) Connect(t *testing.T) (client, server net.Conn, link *testnet.Conn) {
	a, b := testnet.Pipe(testnet.Link{})
	client, server = tr.over(t, a, b)
	t.Cleanup(func() {
		_ = a.Close()
		_ = b.Close()
	})
	return client, server, a
}

// Within fails the test if f takes longer than limit. On the real clock it allows
// for a busy machine, and so finds only a call that hangs.
func (tr Transport) Within(t *testing.T, limit time.Duration, what string, f func()) {
	t.Helper()
	if tr.Real {
		limit += 20 * time.Second
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	select {
	case <-done:
	case <-time.After(limit + time.Nanosecond):
		t.Fatalf("%s has not returned after %v", what, limit)
	}
}

// Settle waits until calls that have been started are blocked.
func (tr Transport) Settle() {
	if tr.Real {
		time.Sleep(20 * time.Millisecond)
	} else {
		synctest.Wait()
	}
}

// Each runs test for every transport: the simulated ones in turn on a fake clock,
// and then the real ones side by side, since they mostly wait.
func Each(t *testing.T, test func(*testing.T, Transport)) {
	for _, tr := range All {
		if !tr.Real {
			t.Run(tr.Name, func(t *testing.T) { testnet.Bubble(t, func(t *testing.T) { test(t, tr) }) })
		}
	}
	var running sync.WaitGroup
	for _, tr := range All {
		if tr.Real {
			running.Go(func() { t.Run(tr.Name, func(t *testing.T) { test(t, tr) }) })
		}
	}
	running.Wait()
}
