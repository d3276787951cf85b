package channel

import (
	"context"
	"errors"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"

	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/transports"
)

// closeLimit is the documented "about four seconds".
const closeLimit = closeTimeout + netconn.Grace

func wrapOn(t *testing.T, tr transports.Transport) (client, server *Conn, link *testnet.Conn) {
	a, b, link := tr.Connect(t)
	client, server = Client(a, clientConfig()), Server(b, serverConfig())
	t.Cleanup(func() { _, _ = client.Reset(), server.Reset() })
	return client, server, link
}

func connectOn(t *testing.T, tr transports.Transport) (client, server *Conn, link *testnet.Conn) {
	client, server, link = wrapOn(t, tr)
	if err := shake(client, server); err != nil {
		t.Fatal(err)
	}
	return client, server, link
}

// nettest needs deadlines that work, and would wait out each Close that blocks.
func TestConnIsAConnWhereCloseEndsNoRead(t *testing.T) {
	for _, tr := range transports.All {
		if tr.Deadlines == transports.Kept && tr.Name != "blocks on Close" {
			t.Run(tr.Name, func(t *testing.T) {
				nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
					client, server, _ := connectOn(t, tr)
					return client, server, func() { _, _ = client.Reset(), server.Reset() }, nil
				})
			})
		}
	}
}

func TestAnyTransportCarriesData(t *testing.T) {
	transports.Each(t, func(t *testing.T, tr transports.Transport) {
		client, server, _ := connectOn(t, tr)
		testnet.WriteConcurrently(t, client, server)
		testnet.ExchangeAndHalfClose(t, client, server)
	})
}

func TestCloseIsCleanWithAReadPending(t *testing.T) {
	transports.Each(t, func(t *testing.T, tr transports.Transport) {
		for range 20 {
			client, server, _ := connectOn(t, tr)
			read := async(func() error { return readByte(client) })
			tr.Settle()
			closed := async(func() error { return errors.Join(write(client, []byte("whole")), client.Close()) })
			wantData(t, server, []byte("whole"), nil)
			_, _ = write(server, []byte("too late")), server.Close()
			wantErr(t, "Close", closed(), nil)
			wantErr(t, "pending Read", read(), net.ErrClosed)
		}
	})
}

func TestClosingIsPromptOnASilentLink(t *testing.T) {
	read := func(c *Conn) { _ = readByte(c) }
	flood := func(c *Conn) { _ = write(c, make([]byte, 4<<20)) }
	for name, test := range map[string]struct {
		established bool
		pending     []func(*Conn)
	}{
		"in the handshake": {false, []func(*Conn){read, flood}},
		"reading":          {true, []func(*Conn){read}},
		"writing":          {true, []func(*Conn){read, flood, flood}},
	} {
		t.Run(name, func(t *testing.T) {
			transports.Each(t, func(t *testing.T, tr transports.Transport) {
				for limit, end := range map[time.Duration]func(*Conn) error{closeLimit: (*Conn).Close, 0: (*Conn).Reset} {
					client, server, link := wrapOn(t, tr)
					if test.established {
						wantErr(t, "handshake", shake(client, server), nil)
					}
					link.Freeze(true)
					for _, call := range test.pending {
						go call(client)
					}
					tr.Settle()
					tr.Within(t, limit, "closing", func() { _ = end(client) })
					tr.Within(t, 0, "later calls", func() {
						wantErr(t, "Read", readByte(client), net.ErrClosed)
						wantErr(t, "Write", write(client, []byte{0}), net.ErrClosed)
						wantErr(t, "CloseWrite", client.CloseWrite(), net.ErrClosed)
					})
				}
			})
		})
	}
}

func TestHandshakeLimitsHoldOnAnyTransport(t *testing.T) {
	transports.Each(t, func(t *testing.T, tr transports.Transport) {
		const limit = 50 * time.Millisecond
		client, server, link := wrapOn(t, tr)
		link.Freeze(true)
		server.cfg.HandshakeTimeout = limit
		tr.Within(t, limit, "Handshake", func() { wantErr(t, "Handshake", server.Handshake(), os.ErrDeadlineExceeded) })
		ctx, cancel := context.WithTimeout(t.Context(), limit)
		defer cancel()
		tr.Within(t, limit, "HandshakeContext", func() {
			wantErr(t, "HandshakeContext", client.HandshakeContext(ctx), context.DeadlineExceeded)
		})
	})
}

// readPastDeadlines reads as a caller does that answers each timeout with a new
// deadline, for so many rounds.
func readPastDeadlines(c *Conn, step time.Duration, rounds int) (err error) {
	for range rounds {
		_ = c.SetReadDeadline(time.Now().Add(step))
		if err = readByte(c); !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	return err
}

func TestOnlyAUsableConnectionReportsADeadline(t *testing.T) {
	transports.Each(t, func(t *testing.T, tr transports.Transport) {
		client, server, _ := connectOn(t, tr)
		switch tr.Deadlines {
		case transports.Unsupported:
			if client.SetDeadline(time.Now().Add(time.Hour)) == nil {
				t.Error("a deadline that cannot be kept was accepted")
			}
		case transports.Fatal:
			testnet.WantFinal(t, "Read", readPastDeadlines(client, 20*time.Millisecond, 100))
			return
		case transports.Kept:
			wantErr(t, "Read", readPastDeadlines(client, 20*time.Millisecond, 3), os.ErrDeadlineExceeded)
			_ = client.SetDeadline(time.Time{})
		}
		testnet.ExchangeAndHalfClose(t, client, server)
	})
}

func TestListenerIsNotHeldUpByItsTransports(t *testing.T) {
	transports.Each(t, func(t *testing.T, tr transports.Transport) {
		cfg := serverConfig()
		cfg.MaxHandshakes = 1
		network := testnet.Listen(testnet.Link{})
		l := NewListener(network, cfg)
		arrive := func() net.Conn {
			a, b, _ := tr.Connect(t)
			network.Deliver(b)
			return a
		}
		arrive() // silent, and to be evicted
		client := Client(arrive(), clientConfig())
		defer func() { _ = client.Reset() }()
		shaken := async(client.Handshake)
		tr.Within(t, time.Second, "Accept", func() { _ = must(l.Accept()).(*Conn).Reset() })
		_ = shaken() // the Reset may overtake the last message
		arrive()
		tr.Settle()
		tr.Within(t, 0, "Close", func() { wantErr(t, "Close", l.Close(), nil) })
		if !tr.Real {
			time.Sleep(time.Second)
		}
	})
}

type stuckListener struct {
	net.Listener
	release <-chan struct{}
}

func (l stuckListener) Close() error {
	<-l.release
	return l.Listener.Close()
}

func TestListenerGivesUpOnAnInnerCloseThatBlocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := NewListener(stuckListener{testnet.Listen(testnet.Link{}), t.Context().Done()}, serverConfig())
		accepted := async(func() error { _, err := l.Accept(); return err })
		began := time.Now()
		wantErr(t, "Close", l.Close(), os.ErrDeadlineExceeded)
		if wantErr(t, "Accept", accepted(), net.ErrClosed); time.Since(began) > closeLimit {
			t.Errorf("Close took %v", time.Since(began))
		}
	})
}
