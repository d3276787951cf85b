package reconnect

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/nettest"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

// A move is a Dialer's stream that waits for Accept at a server which is about to stop.
type move struct {
	*mux.Stream
	dialer    *mux.Dialer
	old, next *mux.Listener
	nextKey   channel.PublicKey
	arrive    chan struct{} // until it is closed, the next server cannot be reached
}

func newMove(link testnet.Link) *move {
	m := &move{arrive: make(chan struct{})}
	keys, ports := [2]*channel.PrivateKey{newKey(), newKey()}, [2]*testnet.Listener{testnet.Listen(link), testnet.Listen(link)}
	listen := func(i int) *mux.Listener {
		return mux.NewListener(channel.NewListener(ports[i], &channel.Config{Key: keys[i], VerifyPeer: channel.AnyPeer}), nil)
	}
	m.old, m.next, m.nextKey = listen(0), listen(1), keys[1].Public()
	var dialled atomic.Bool
	m.dialer = mux.NewDialer(func(ctx context.Context) (net.Conn, error) {
		i := 0
		if dialled.Swap(true) {
			select {
			case <-m.arrive:
				i = 1
			case <-ctx.Done():
				return nil, ctx.Err()
			}
		}
		return channel.Client(ports[i].Dial(), &channel.Config{Peers: []channel.PublicKey{keys[i].Public()}}), nil
	}, nil)
	m.Stream = must(m.dialer.Open(context.Background()))
	return m
}

func (m *move) stop() {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	_, _, _ = m.old.Shutdown(ended), m.next.Shutdown(ended), m.dialer.Close()
}

// begin has the stream refused, and finish returns its other end at the next server.
func (m *move) begin() {
	_ = m.old.Close()
	time.Sleep(time.Second)
}

func (m *move) finish() *mux.Stream {
	close(m.arrive)
	return must(m.next.Accept()).(*mux.Stream)
}

func withMove(t *testing.T, name string, test func(*testing.T, *move)) {
	t.Run(name, func(t *testing.T) {
		simulate(t, func(w *world) {
			m := newMove(testnet.Link{Delay: 5 * time.Millisecond, Rate: 2 << 20})
			defer m.stop()
			test(w.T, m)
		})
	})
}

func TestAMovedStreamIsAConn(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		m := newMove(testnet.Link{})
		_ = m.old.Close()
		return m.Stream, m.finish(), m.stop, nil
	})
}

func TestAMovedStreamLosesNoByte(t *testing.T) {
	for name, check := range map[string]func(*testing.T, net.Conn, net.Conn){
		"under deadlines":         testnet.TransferUnderDeadlines,
		"with concurrent writers": testnet.WriteConcurrently,
	} {
		for _, at := range []time.Duration{0, 7 * time.Millisecond, 60 * time.Millisecond, time.Second} {
			withMove(t, name+", refused at "+at.String(), func(t *testing.T, m *move) {
				far := &lateConn{ready: make(chan struct{})}
				time.AfterFunc(at, func() {
					m.begin()
					far.Conn = m.finish()
					close(far.ready)
				})
				check(t, m.Stream, far)
			})
		}
	}
	for _, size := range []int{0, 1, 256<<10 - 1, 256 << 10, 256<<10 + 1, 1 << 20} {
		withMove(t, "copied and half-closed", func(t *testing.T, m *move) {
			up, down := testnet.Data(1, size), testnet.Data(2, 1000)
			sent := testnet.Async(func() error {
				_, err := m.ReadFrom(io.LimitReader(bytes.NewReader(up), 1<<30))
				return errors.Join(err, m.CloseWrite())
			})
			var got bytes.Buffer
			received := testnet.Async(func() error { _, err := m.WriteTo(&got); return err })
			time.Sleep(time.Second)
			m.begin()
			far := m.finish()
			testnet.WantData(t, far, up, nil)
			wantErr(t, "copying", errors.Join(sent(), testnet.Write(far, down), far.Close(), received()), nil)
			if !bytes.Equal(got.Bytes(), down) || m.BytesSent() != uint64(size) || m.BytesReceived() != 1000 {
				t.Errorf("read %d bytes; counted %d sent and %d received", got.Len(), m.BytesSent(), m.BytesReceived())
			}
		})
	}
}

// A lateConn is the far end of a stream that has yet to arrive.
type lateConn struct {
	net.Conn
	ready chan struct{}
}

func (c *lateConn) Read(p []byte) (int, error) { <-c.ready; return c.Conn.Read(p) }

func (c *lateConn) SetReadDeadline(t time.Time) error { <-c.ready; return c.Conn.SetReadDeadline(t) }

func TestAStreamThatIsMoving(t *testing.T) {
	withMove(t, "leads to its new session", func(t *testing.T, m *move) {
		before, ctx := m.Session(), m.Context()
		m.begin()
		far := m.finish()
		wantWorking(t, m.Stream, far)
		if m.Session() == before || m.ConnectionState().Peer != m.nextKey || m.LocalAddr() == nil || m.RemoteAddr() == nil || ctx.Err() != nil {
			t.Error("it still describes the session that refused it")
		}
		_ = far.Reset()
		<-ctx.Done()
		wantErr(t, "its context", context.Cause(ctx), mux.ErrReset)
	})
	withMove(t, "keeps its deadlines", func(t *testing.T, m *move) {
		_ = m.SetDeadline(time.Now().Add(2 * time.Second))
		m.begin()
		wantErr(t, "Read", testnet.ReadByte(m), os.ErrDeadlineExceeded)
		wantErr(t, "Write", testnet.Write(m, []byte{1}), os.ErrDeadlineExceeded)
		_ = m.SetWriteDeadline(time.Time{})
		far := m.finish()
		wantErr(t, "Write", testnet.Write(m, []byte{1}), nil)
		wantErr(t, "Read after the move", testnet.ReadByte(m), os.ErrDeadlineExceeded)
		wantErr(t, "Close", m.Close(), nil)
		testnet.WantData(t, far, []byte{1}, nil)
	})
	withMove(t, "stays unfinished after a short write", func(t *testing.T, m *move) {
		wantErr(t, "Write", testnet.Write(m, []byte{1}), nil)
		m.begin()
		_ = m.SetWriteDeadline(time.Now())
		wantErr(t, "Write", testnet.Write(m, []byte{2}), os.ErrDeadlineExceeded)
		_ = testnet.Write(m, nil)
		far := m.finish()
		time.Sleep(time.Second)
		m.Close()
		testnet.WantData(t, far, []byte{1}, mux.ErrReset)
	})
	for name, giveUp := range map[string]func(*move) error{
		"Close": (*move).Close, "Reset": (*move).Reset, "its Dialer's Close": func(m *move) error { return m.dialer.Close() },
	} {
		withMove(t, "is not sent again after "+name, func(t *testing.T, m *move) {
			wantErr(t, "Write", testnet.Write(m, []byte{1}), nil)
			m.begin()
			write := func() error { return testnet.Write(m, []byte{2}) }
			blocked := []func() error{
				testnet.Async(func() error { return testnet.ReadByte(m) }), testnet.Async(write), testnet.Async(write), testnet.Async(m.CloseWrite),
			}
			time.Sleep(time.Second)
			wantErr(t, name, giveUp(m), nil)
			for _, result := range blocked {
				wantErr(t, "a blocked call", result(), net.ErrClosed)
			}
			close(m.arrive)
			time.AfterFunc(time.Minute, func() { _ = m.next.Close() })
			_, err := m.next.Accept()
			wantErr(t, "the next server's Accept", err, net.ErrClosed)
		})
	}
	withMove(t, "is refused if no other session takes it", func(t *testing.T, m *move) {
		m.begin()
		err := testnet.ReadByte(m)
		wantErr(t, "Read", err, mux.ErrRefused)
		testnet.WantFinal(t, "Read", err)
		wantErr(t, "Write", testnet.Write(m, []byte{1}), mux.ErrRefused)
		wantErr(t, "its context", context.Cause(m.Context()), mux.ErrRefused)
	})
}

func TestAStreamThatWasAcceptedNeverMoves(t *testing.T) {
	withMove(t, "reset", func(t *testing.T, m *move) {
		close(m.arrive)
		far := must(m.old.Accept()).(*mux.Stream)
		m.begin()
		_ = far.Reset()
		wantErr(t, "Read", testnet.ReadByte(m), mux.ErrReset)
	})
	withMove(t, "cut", func(t *testing.T, m *move) {
		close(m.arrive)
		must(m.old.Accept()).(*mux.Stream).Session().Close()
		wantErr(t, "Read", testnet.ReadByte(m), mux.ErrLinkLost)
	})
}
