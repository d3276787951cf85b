package mux

import (
	"context"
	"errors"
	"net"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/nettest"

	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/transports"
)

// eachStack runs test with sessions straight on each transport, and on a channel over it.
func eachStack(t *testing.T, test func(t *testing.T, tr transports.Transport, connect func(*Config) *pair)) {
	for name, secured := range map[string]bool{"bare": false, "channel": true} {
		t.Run(name, func(t *testing.T) {
			transports.Each(t, func(t *testing.T, tr transports.Transport) {
				test(t, tr, func(cfg *Config) *pair { return pairOn(t, tr, secured, cfg) })
			})
		})
	}
}

func pairOn(t *testing.T, tr transports.Transport, secured bool, cfg *Config) *pair {
	a, b, link := tr.Connect(t)
	if secured {
		a, b = secure(a, b)
	}
	p := &pair{t, must(Client(a, cfg)), must(Server(b, cfg)), link}
	t.Cleanup(func() { _, _ = p.client.Shutdown(t.Context()), p.server.Shutdown(t.Context()) }) // the context has ended
	return p
}

func TestStreamIsAConnOnAnyTransport(t *testing.T) {
	var running sync.WaitGroup
	defer running.Wait()
	for _, tr := range transports.All {
		running.Go(func() {
			t.Run(tr.Name, func(t *testing.T) {
				p := pairOn(t, tr, true, nil)
				nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
					a, b := p.open()
					return a, b, func() { a.Close(); b.Close() }, nil
				})
			})
		})
	}
}

func TestAnyTransportCarriesStreamsToTheEnd(t *testing.T) {
	eachStack(t, func(t *testing.T, tr transports.Transport, connect func(*Config) *pair) {
		p := connect(nil)
		a, b := p.open()
		testnet.ExchangeAndHalfClose(t, a, b)

		data := testnet.Data(1, 200_000)
		last, lastPeer := p.open()
		tr.Within(t, closeLimit, "Close", func() {
			wantErr(t, "writing and closing", errors.Join(write(last, data), last.Close(), p.client.Close()), nil)
		})
		wantData(t, lastPeer, data, nil)
	})
}

func TestClosingIsPromptOnASilentLink(t *testing.T) {
	eachStack(t, func(t *testing.T, tr transports.Transport, connect func(*Config) *pair) {
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		for limit, end := range map[time.Duration]func(*Session) error{
			5*time.Second + netconn.Grace: (*Session).Close,
			netconn.Grace:                 func(s *Session) error { return s.Shutdown(ended) },
		} {
			p := connect(nil)
			st, _ := p.open()
			other, _ := p.open()
			p.wire.Freeze(true)
			read, flooded, _ := async(func() error { return readByte(st) }), flood(st), flood(other)
			tr.Settle()
			tr.Within(t, 0, "Stream.Close", func() { other.Close() })
			tr.Within(t, limit, "closing", func() {
				_ = end(p.client)
				wantErr(t, "pending Read", read(), net.ErrClosed)
				wantErr(t, "pending Write", flooded(), net.ErrClosed)
			})
		}
	})
}

func TestSilenceIsNoticedOnAnyTransport(t *testing.T) {
	eachStack(t, func(t *testing.T, tr transports.Transport, connect func(*Config) *pair) {
		p := connect(&Config{LinkTimeout: time.Second})
		st, _ := p.open()
		p.wire.Freeze(true)
		tr.Within(t, time.Second, "Read", func() {
			err := readByte(st)
			wantErr(t, "Read", err, ErrLinkLost)
			testnet.WantFinal(t, "Read", err)
		})
		tr.Within(t, netconn.Grace, "Close", func() { p.client.Close() })
	})
}
