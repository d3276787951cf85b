package mux

import (
	"context"
	"errors"
	"io"
	"math"
	"net"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/yamux"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/transports"
)

func withStockPeer(t *testing.T) (*Session, *yamux.Session) {
	a, b := testnet.Pipe(testnet.Link{})
	ours, stock := must(Client(a, nil)), must(yamux.Server(b, transports.QuietYamux()))
	t.Cleanup(func() {
		_ = stock.Close()
		ours.Close()
	})
	return ours, stock
}

func TestStockYamuxIsAPeer(t *testing.T) {
	ours, stock := withStockPeer(t)
	data := testnet.Data(1, 3<<20)
	exchange := func(st *Stream, peer *yamux.Stream) {
		sent := send(st, data)
		wantData(t, peer, data, nil)
		answered := async(func() error { return errors.Join(write(peer, data), peer.Close()) })
		wantData(t, st, data, nil)
		wantErr(t, "Write", errors.Join(sent(), answered()), nil)
	}
	exchange(must(ours.Open(t.Context())), must(stock.AcceptStream()))
	opened := must(stock.OpenStream())
	exchange(must(ours.AcceptStream(t.Context())), opened)
	must(stock.Ping())
	must(ours.Ping(t.Context()))

	st := must(ours.Open(t.Context()))
	peer := must(stock.AcceptStream())
	wantErr(t, "Reset", st.Reset(), nil)
	wantErr(t, "yamux's Read", readByte(peer), yamux.ErrConnectionReset)
}

func TestOpenWaitsForTheBacklogOfStockYamux(t *testing.T) {
	for name, end := range map[string]func(*Stream) error{"half-closed": (*Stream).CloseWrite, "closed": (*Stream).Close} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				const streams = 800
				ours, stock := withStockPeer(t)
				var openers sync.WaitGroup
				defer openers.Wait()
				for range streams {
					openers.Go(func() {
						st := must(ours.Open(t.Context()))
						wantErr(t, "Write", errors.Join(write(st, []byte("hello")), end(st)), nil)
					})
				}
				time.Sleep(time.Second) // nothing is accepted yet
				for range streams {
					st := must(stock.AcceptStream())
					wantData(t, st, []byte("hello"), nil)
					_ = st.Close()
				}
			})
		})
	}
}

func TestAResetWithAnErrorCodeEndsOnlyItsStream(t *testing.T) {
	s, peer := rawPeer(t)
	must(peer.Write(slices.Concat(dataFrame(1, flagSYN, "one"), dataFrame(3, flagSYN, "two"),
		frame(header{typeWindowUpdate, flagRST, 1, math.MaxUint32}), dataFrame(3, flagFIN, " more"))))
	wantData(t, must(s.Accept()), []byte("one"), ErrReset)
	wantData(t, must(s.Accept()), []byte("two more"), nil)
	wantErr(t, "session", s.Err(), nil)
}

// leaveIDs moves yamux's private counter on, so that a client can open n more streams.
func leaveIDs(s *Session, n uint32) {
	next := reflect.ValueOf(s.yamux).Elem().FieldByName("nextStreamID")
	atomic.StoreUint32((*uint32)(next.Addr().UnsafePointer()), math.MaxUint32-2*n)
}

func TestASessionGoesAwayWhenItsIDsRunOut(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPair(t, testnet.Link{}, nil)
		leaveIDs(p.client, 1)
		a, b := p.open()
		var openers sync.WaitGroup
		for range 3 * maxUnacknowledged {
			openers.Go(func() {
				_, err := p.client.Open(context.Background())
				wantErr(t, "Open", err, ErrGoingAway)
			})
		}
		openers.Wait()
		<-p.client.Draining()
		<-p.server.Draining()
		testnet.ExchangeAndHalfClose(t, a, b)
		<-p.client.Done()
		wantErr(t, "Err", p.client.Err(), net.ErrClosed)
	})
}

func TestYamuxMayDivideItsWritesAnyWay(t *testing.T) {
	for _, size := range []int{1, 5, headerSize, headerSize + 1, 1000} {
		p := newPair(t, testnet.Link{}, nil)
		a, b := p.open()
		p.client.mu.Lock() // as in Write, just before it calls yamux
		a.inYamux, p.client.out.promised, p.client.out.unsent = 10, 10, 10
		p.client.mu.Unlock()
		conn := &yamuxConn{session: p.client}
		for piece := range slices.Chunk(slices.Concat(dataFrame(a.id, 0, "first"), dataFrame(a.id, 0, "later")), size) {
			must(conn.Write(piece))
		}
		a.Close()
		wantData(t, b, []byte("firstlater"), nil)
	}
}

func TestABrokenAssumptionAboutYamuxIsAnError(t *testing.T) {
	writes := func(h header, body string) func(*Session, *Stream) {
		return func(s *Session, _ *Stream) { _, _ = (&yamuxConn{session: s}).Write(append(frame(h), body...)) }
	}
	for name, misbehave := range map[string]func(*Session, *Stream){
		"it pings":         writes(header{kind: typePing, flags: flagSYN}, ""),
		"it ends a stream": writes(signal(1, flagFIN), ""),
		"it invents data":  writes(header{typeData, 0, 1, 1}, "x"),
		"it stops":         func(s *Session, _ *Stream) { go func() { _ = s.yamux.Close() }() },
		"it drops a write": func(_ *Session, st *Stream) {
			_, _ = st.inner.SetWriteDeadline(time.Now()), write(st, make([]byte, 10))
		},
		"it loses its data": func(_ *Session, st *Stream) {
			_, _, _ = readByte(st.inner), st.inner.SetReadDeadline(time.Now()), readByte(st)
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := newPair(t, testnet.Link{}, nil)
				a, b := p.open()
				must(b.Write([]byte{0}))
				synctest.Wait()
				if name == "it drops a write" {
					must(a.Write(make([]byte, initialWindow)))
					p.client.mu.Lock()
					a.credit = 10 // which yamux does not share
					p.client.mu.Unlock()
				}
				misbehave(p.client, a)
				<-p.client.Done()
				wantErr(t, "Err", p.client.Err(), errYamux)
				_, err := io.ReadAll(b)
				wantErr(t, "the peer's Read", err, ErrLinkLost)
			})
		})
	}
}
