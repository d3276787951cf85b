package mux

import (
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestBytesThatNeverVerifyKeepNoLink(t *testing.T) {
	bubble(t, func(t *testing.T) {
		const limit = 30 * time.Second
		a, b := testnet.Pipe(testnet.Link{})
		client, server := secure(a, b)
		s := must(Server(server, nil))
		defer s.Close()
		defer client.Close()
		must(client.Write(frame(header{kind: typePing, flags: flagSYN})))
		began := time.Now()
		dripped := async(func() error { return testnet.DripRecord(a) })
		<-s.Done()
		if took := time.Since(began); took < 3*limit || took > 4*limit || !strings.Contains(s.Err().Error(), "no whole record") {
			t.Errorf("after %v: %v", took, s.Err())
		}
		_ = dripped()
	})
}

// watched is a connection that would report a dead link itself, as resume's does.
type watched struct {
	*testnet.Conn
	written atomic.Int64
	reset   atomic.Bool
}

func (*watched) WatchesLink() bool { return true }

func (c *watched) Reset() error {
	c.reset.Store(true)
	return c.Close()
}

func (c *watched) Write(p []byte) (int, error) {
	c.written.Add(int64(len(p)))
	return c.Conn.Write(p)
}

func TestTimersStandDownOnAConnectionThatWatchesItsLink(t *testing.T) {
	bubble(t, func(t *testing.T) {
		a, b := testnet.Pipe(testnet.Link{})
		conn := &watched{Conn: a}
		p := pairOver(t, conn, &watched{Conn: b}, nil, nil)
		st, peer := p.open()
		synctest.Wait()
		a.Freeze(true)
		before := conn.written.Load()
		time.Sleep(time.Hour)
		if pings := (conn.written.Load() - before) / headerSize; pings > 1 {
			t.Errorf("%d pings were left with the connection", pings)
		}
		a.Freeze(false)
		wantErr(t, "sessions", errors.Join(p.client.Err(), p.server.Err()), nil)
		testnet.ExchangeAndHalfClose(t, st, peer)
	})
}

func TestOnlyASessionThatIsCutResetsItsConnection(t *testing.T) {
	for wantReset, end := range map[bool]func(*Session){
		false: func(s *Session) { s.Close() },
		true:  func(s *Session) { s.disconnect(net.ErrClosed); <-s.stopped },
	} {
		a, b := testnet.Pipe(testnet.Link{})
		conn := &watched{Conn: a}
		if end(pairOver(t, conn, b, nil, nil).client); conn.reset.Load() != wantReset || !a.Closed() {
			t.Errorf("reset: %v, want %v; closed: %v", conn.reset.Load(), wantReset, a.Closed())
		}
	}
}

func TestRoundTripIsTheLatestMeasured(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPair(t, testnet.Link{Delay: 20 * time.Millisecond}, nil)
		want := func(d time.Duration) {
			t.Helper()
			if got := p.client.RoundTrip(); got != d {
				t.Errorf("got %v, want %v", got, d)
			}
		}
		want(0)
		time.Sleep(time.Second)
		want(40 * time.Millisecond)
		p.wire.Freeze(true)
		time.AfterFunc(time.Second, func() { p.wire.Freeze(false) })
		want(must(p.client.Ping(t.Context())))
	})
}
