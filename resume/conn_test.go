package resume

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// connectTCP returns a session on loopback. With cuts, each link lives for a few
// milliseconds. wrap is applied to the client's sockets.
func connectTCP(cuts bool, wrap func(net.Conn) net.Conn) (client, server *Conn, stop func()) {
	cfg := &Config{Grace: time.Minute} // a loaded machine is no dead peer
	ln := NewListener(must(channel.Listen("tcp", "127.0.0.1:0", &channel.Config{Key: serverKey, VerifyPeer: channel.AnyPeer})), cfg)
	var latest atomic.Pointer[net.Conn]
	cutSoon := func() {
		if socket := *latest.Load(); cuts {
			time.AfterFunc(rand.N(20*time.Millisecond), func() { socket.Close() })
		}
	}
	clientCfg := *cfg
	clientCfg.OnEvent = func(_ *Conn, e Event) {
		if e.Kind == Back {
			cutSoon()
		}
	}
	client = must(Dial(context.Background(), func(ctx context.Context) (*channel.Conn, error) {
		socket, err := new(net.Dialer).DialContext(ctx, "tcp", ln.Addr().String())
		if err != nil {
			return nil, err
		}
		latest.Store(&socket)
		return channel.Client(wrap(socket), clientConfig(clientKey)), nil
	}, &clientCfg))
	server = must(ln.Accept()).(*Conn)
	cutSoon()
	return client, server, func() {
		_, _ = client.Reset(), server.Reset()
		ln.Close()
		<-client.Done()
		<-server.Done()
	}
}

func bare(conn net.Conn) net.Conn    { return conn }
func wrapped(conn net.Conn) net.Conn { return struct{ net.Conn }{conn} }

func TestConnSuiteWhileLinksAreCut(t *testing.T) {
	for name, wrap := range map[string]func(net.Conn) net.Conn{"bare": bare, "wrapped": wrapped} {
		t.Run(name, func(t *testing.T) {
			nettest.TestConn(t, func() (a, b net.Conn, stop func(), err error) {
				a, b, stop = connectTCP(true, wrap)
				return a, b, stop, nil
			})
		})
	}
}

func TestEchoOverSocketsThatAreCut(t *testing.T) {
	client, server, stop := connectTCP(true, bare)
	defer stop()
	data := testnet.Data(1, 32<<20)
	echoed := async(func() error {
		_, err := io.Copy(server, server)
		return errors.Join(err, server.CloseWrite())
	})
	sent := async(func() error { return errors.Join(write(client, data), client.CloseWrite()) })
	wantData(t, client, data, nil)
	wantErr(t, "Write", errors.Join(sent(), echoed()), nil)
}

// On a bare socket, Read does the reading. Acks must pass when it stops.
func TestAcksPassAnApplicationThatHasStoppedReading(t *testing.T) {
	client, server, stop := connectTCP(false, bare)
	defer stop()
	for range 3 {
		got := async(func() error { return readByte(client) })
		wantErr(t, "Write", errors.Join(write(server, []byte{1}), got()), nil)
	}
	wantErr(t, "Write", write(server, make([]byte, 200<<10)), nil)
	data := testnet.Data(1, 48<<20)
	sent := async(func() error { return errors.Join(write(client, data), client.CloseWrite()) })
	wantData(t, server, data, nil)
	wantErr(t, "Write", sent(), nil)
}

// mux writes one stream's frame directly, while it gives another's to Write.
func TestWriteBehindADirectWriteNeedsNoAck(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		client, _ := w.connect()
		time.Sleep(500 * time.Millisecond) // between two heartbeats
		client.mu.Lock()
		l := client.link
		l.direct = func(header, body []byte, _ rawsock.Loan) rawsock.Outcome {
			time.Sleep(time.Millisecond)
			must(l.conn.Write(slices.Concat(header, body)))
			return rawsock.Sent
		}
		client.mu.Unlock()
		go rawsock.DirectWriterOf(client)(nil, make([]byte, linkedBacklog), nil)
		synctest.Wait()
		w.takes(0, 2*time.Millisecond, "Write", func() { wantErr(w.T, "Write", write(client, []byte{1}), nil) })
	})
}

func TestTransferUnderDeadlines(t *testing.T) {
	simulate(t, testnet.Link{Rate: 1 << 20}, Config{}, func(w *world) {
		client, server := w.connect()
		testnet.TransferUnderDeadlines(w.T, client, server)
	})
}

func TestConcurrentWritesDoNotMix(t *testing.T) {
	simulate(t, testnet.Link{}, Config{}, func(w *world) {
		client, server := w.connect()
		testnet.WriteConcurrently(w.T, client, server)
	})
}

func TestBuffersAreBoundedAndFreed(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		client, server := w.connect()
		data := testnet.Data(1, 8<<20)
		writeFor := func(d time.Duration, p []byte) int {
			_ = client.SetWriteDeadline(time.Now().Add(d))
			n, err := client.Write(p)
			wantErr(w.T, "Write", err, os.ErrDeadlineExceeded)
			return n
		}
		n := writeFor(time.Minute, data)
		w.blackout(true)
		if n += writeFor(time.Minute, data[n:]); n > firstWindow+awayBacklog+largestPiece {
			w.Errorf("Write took %d bytes that nobody read", n)
		}
		w.blackout(false)
		must(io.CopyN(io.Discard, server, int64(n)))
		time.Sleep(3 * time.Second)
		for _, c := range []*Conn{client, server} {
			c.mu.Lock()
			if c.out.unconfirmed.chunks != nil || c.in.unread.chunks != nil {
				w.Error("an idle session holds a buffer")
			}
			c.mu.Unlock()
		}
	})
}

func TestClose(t *testing.T) {
	data := []byte("last words")
	for name, test := range map[string]func(w *world, a, b *Conn){
		"is confirmed in a round trip": func(w *world, a, b *Conn) {
			w.takes(2*wan.Delay, 2*wan.Delay, "Close", func() { wantErr(w.T, "Close", errors.Join(write(a, data), a.Close()), nil) })
			<-b.Done()
			wantData(w.T, b, data, nil)
			wantErr(w.T, "Write", write(b, data), ErrReset)
			wantErr(w.T, "Close", b.Close(), nil)
			wantErr(w.T, "Close again", a.Close(), net.ErrClosed)
		},
		"goes on through an outage": func(w *world, a, b *Conn) {
			w.blackout(true)
			w.takes(closeWait, closeWait, "Close", func() { wantErr(w.T, "Close", errors.Join(write(a, data), a.Close()), ErrUnconfirmed) })
			time.Sleep(10 * time.Minute)
			w.blackout(false)
			wantData(w.T, b, data, nil)
			w.takes(0, time.Second, "ending", func() { <-a.Done(); <-b.Done() })
		},
		"gives up on a peer that never reads": func(w *world, a, b *Conn) {
			wantErr(w.T, "Close", errors.Join(write(a, make([]byte, firstWindow+1)), a.Close()), ErrUnconfirmed)
			w.takes(14*time.Minute, 15*time.Minute+time.Second, "giving up", func() { <-a.Done() })
			wantData(w.T, b, make([]byte, firstWindow), ErrReset)
		},
		"after an unfinished Write is a reset": func(w *world, a, b *Conn) {
			_ = a.SetWriteDeadline(time.Now())
			wantErr(w.T, "Write", write(a, data), os.ErrDeadlineExceeded)
			wantErr(w.T, "CloseWrite", a.CloseWrite(), errUnfinished)
			wantErr(w.T, "Close", a.Close(), nil)
			w.wantEnd(b, ErrReset)
		},
		"ignores a stale deadline": func(w *world, a, b *Conn) {
			_ = a.SetDeadline(time.Now().Add(time.Second))
			wantErr(w.T, "Write", write(a, data), nil)
			time.Sleep(2 * time.Second)
			wantErr(w.T, "Close", errors.Join(a.CloseWrite(), a.Close()), nil)
			wantData(w.T, b, data, nil)
		},
		"by Reset reaches the peer at once": func(w *world, a, b *Conn) {
			reading := async(func() error { return readByte(a) })
			w.takes(0, 0, "Reset", func() { wantErr(w.T, "Reset", a.Reset(), nil) })
			wantErr(w.T, "Read", reading(), net.ErrClosed)
			w.takes(wan.Delay, wan.Delay, "the news", func() { w.wantEnd(b, ErrReset) })
			w.wantEvents(b)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, wan, Config{}, func(w *world) { client, server := w.connect(); test(w, client, server) })
			simulate(t, wan, Config{}, func(w *world) { client, server := w.connect(); test(w, server, client) })
		})
	}
}

func TestBadConfigs(t *testing.T) {
	for _, cfg := range []Config{{Timeout: -1}, {Grace: 5}, {LinkTimeout: time.Millisecond}, {MaxBuffer: 1024}, {MaxAway: -1}} {
		inner := testnet.Listen(testnet.Link{})
		_, acceptErr := NewListener(inner, &cfg).Accept()
		if _, dialErr := Dial(t.Context(), nil, &cfg); dialErr == nil || acceptErr == nil {
			t.Errorf("%+v: got %v and %v", cfg, dialErr, acceptErr)
		}
	}
}
