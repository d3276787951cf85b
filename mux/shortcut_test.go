//go:build unix

package mux

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// These tests put real sockets on both sides of a stream, as a tunnel does, so
// that data takes sendDirect and deliverDirect as well as the way through yamux.

// copyToSocket copies st to a new socket, and returns that socket's other end.
func copyToSocket(t *testing.T, st *Stream) (app *net.TCPConn, written *int64, done func() error) {
	near, app := testnet.TCPPair(t)
	written = new(int64)
	return app, written, async(func() (err error) {
		*written, err = st.WriteTo(rawsock.From(near))
		_ = near.CloseWrite()
		return err
	})
}

// sendMixed sends data in pieces of many sizes, by Write and ReadFrom in turn.
func sendMixed(st *Stream, data []byte, seed byte) (sent int, err error) {
	rng := rand.New(rand.NewPCG(uint64(seed), 0))
	for sent < len(data) && err == nil {
		piece := data[sent:min(sent+1+rng.IntN(1<<rng.IntN(21)), len(data))]
		var n int
		if rng.IntN(3) == 0 {
			n, err = st.Write(piece)
		} else {
			n, err = directWriter{st}.Write(piece)
		}
		sent += n
	}
	return sent, err
}

// A dawdler reads with pauses, so that the buffers before it fill and run empty.
type dawdler struct {
	io.Reader
	rng *rand.Rand
}

func (d dawdler) Read(p []byte) (int, error) {
	if d.rng.IntN(20) == 0 {
		time.Sleep(2 * time.Millisecond)
	}
	return d.Reader.Read(p[:min(len(p), 64<<10)])
}

// declineSome makes a rare race common: the connection is busy when sendDirect asks.
func declineSome(s *Session) {
	write, calls := s.direct, 0
	s.direct = func(header, body []byte, loan rawsock.Loan) rawsock.Outcome {
		if calls++; calls%5 == 0 {
			return rawsock.Declined
		}
		return write(header, body, loan)
	}
}

func TestShortcutsKeepTheStreamExact(t *testing.T) {
	for _, streams := range []int{1, 4} {
		p := newTCPPair(t)
		declineSome(p.client)
		var checks []func() error
		for seed := range byte(streams) {
			client, server := p.open()
			data := testnet.Data(seed, (24<<20)/streams)
			app, written, copied := copyToSocket(t, server)
			checks = append(checks, async(func() error {
				_, err := sendMixed(client, data, seed)
				return errors.Join(err, client.CloseWrite())
			}), async(func() error {
				got, err := io.ReadAll(dawdler{app, rand.New(rand.NewPCG(uint64(seed), 1))})
				if err := errors.Join(err, copied()); err != nil || !bytes.Equal(got, data) || *written != int64(len(data)) {
					return fmt.Errorf("of %d bytes, %d were counted and %d arrived, or changed: %w", len(data), *written, len(got), err)
				}
				return nil
			}))
		}
		for _, check := range checks {
			wantErr(t, "transfer", check(), nil)
		}
		wantErr(t, "Close", p.client.Close(), nil) // fails if any data still counts as unsent
	}
}

// awaitState polls the session's state, since real sockets allow no fake clock.
func awaitState(t *testing.T, s *Session, what string, reached func() bool) {
	t.Helper()
	for range 20_000 {
		s.mu.Lock()
		ok := reached()
		s.mu.Unlock()
		if ok {
			return
		}
		time.Sleep(time.Millisecond)
	}
	t.Fatalf("never reached: %s", what)
}

func TestAnIdleLinkTakesBothShortcuts(t *testing.T) {
	p := newTCPPair(t)
	client, server := p.open()
	app, _, copied := copyToSocket(t, server)
	awaitState(t, p.server, "WriteTo waits", func() bool { return server.sink != nil })
	awaitState(t, p.client, "the link is idle", func() bool {
		return client.acknowledged && !p.client.out.sending && len(p.client.out.queue) == 0
	})
	data := testnet.Data(1, 2*sparseSize)
	must(client.ReadFrom(bytes.NewReader(data)))
	wantErr(t, "CloseWrite", client.CloseWrite(), nil)
	wantData(t, app, data, nil)
	wantErr(t, "WriteTo", copied(), nil)
	awaitState(t, p.client, "data passed yamux's sender by", func() bool { return client.sentDirect > 0 })
	awaitState(t, p.server, "data passed yamux's buffer by", func() bool { return !server.active })
}

func TestDataSentDirectlyLeavesAFullSocketUnprompted(t *testing.T) {
	a, b := testnet.TCPPair(t)
	wantErr(t, "shrinking the buffer", a.SetWriteBuffer(4096), nil)
	secureA, secureB := secure(a, b)
	cfg := &Config{LinkTimeout: time.Hour} // no ping comes to the rescue
	p := pairOver(t, secureA, secureB, cfg, cfg)
	client, server := p.open()
	wantErr(t, "deadline", server.SetReadDeadline(time.Now().Add(30*time.Second)), nil)
	for seed := range byte(20) {
		data, got := testnet.Data(seed, 128<<10), make([]byte, 128<<10)
		must(directWriter{client}.Write(data))
		if must(io.ReadFull(server, got)); !bytes.Equal(got, data) {
			t.Fatal("the data arrived changed")
		}
	}
}

func TestShortcutsNeverHideACut(t *testing.T) {
	for name, c := range map[string]struct {
		cut  func(p *pair, client, server *Stream) error
		want error
	}{
		"reset":        {func(_ *pair, client, _ *Stream) error { return client.Reset() }, ErrReset},
		"closed here":  {func(_ *pair, _, server *Stream) error { return server.Close() }, net.ErrClosed},
		"session gone": {func(p *pair, _, _ *Stream) error { return p.client.Close() }, ErrLinkLost},
	} {
		data := testnet.Data(1, 48<<20)
		for seed := range byte(5) {
			p := newTCPPair(t)
			client, server := p.open()
			app, written, copied := copyToSocket(t, server)
			var sent int
			sending := async(func() (err error) { sent, err = sendMixed(client, data, seed); return err })
			got := make([]byte, 1+int(seed)*300_000)
			must(io.ReadFull(app, got))
			wantErr(t, name, c.cut(p, client, server), nil)
			rest, err := io.ReadAll(app)
			wantErr(t, name, err, nil)
			wantErr(t, name, copied(), c.want)
			got = append(got, rest...)
			if sending() == nil || !bytes.HasPrefix(data[:sent], got) || *written != int64(len(got)) {
				t.Errorf("%s: %d bytes sent, %d counted, and %d arrived, or changed", name, sent, *written, len(got))
			}
		}
	}
}

func TestWriteToReportsItsSocketsFailure(t *testing.T) {
	p := newTCPPair(t)
	client, server := p.open()
	app, _, copied := copyToSocket(t, server)
	wantErr(t, "resetting", errors.Join(app.SetLinger(0), app.Close()), nil)
	flooding := flood(client)
	if err := copied(); !errors.Is(err, syscall.ECONNRESET) && !errors.Is(err, syscall.EPIPE) {
		t.Errorf("WriteTo = %v, want the socket's error", err)
	}
	server.Close()
	wantErr(t, "Write", flooding(), ErrReset)
}

func TestWriteToLosesNothingToDeadlines(t *testing.T) {
	p := newTCPPair(t)
	client, server := p.open()
	near, app := testnet.TCPPair(t)
	data, socket := testnet.Data(1, 16<<20), rawsock.From(near)
	sent := send(client, data)
	var total int64
	copied := async(func() (err error) {
		for err = os.ErrDeadlineExceeded; errors.Is(err, os.ErrDeadlineExceeded); {
			var n int64
			_ = server.SetReadDeadline(time.Now().Add(200 * time.Microsecond))
			n, err = server.WriteTo(socket)
			total += n
		}
		return errors.Join(err, near.CloseWrite())
	})
	wantData(t, app, data, nil)
	if err := errors.Join(sent(), copied()); err != nil || total != int64(len(data)) {
		t.Errorf("counted %d of %d bytes: %v", total, len(data), err)
	}
}

func TestOnlyALoneExchangeSendsSmallWritesDirectly(t *testing.T) {
	near, far := testnet.TCPPair(t)
	secureA, secureB := secure(near, far)
	cfg := &Config{LinkTimeout: time.Hour} // no ping takes the connection
	p := pairOver(t, secureA, secureB, cfg, cfg)
	a, aPeer := p.open()
	b, bPeer := p.open()
	for i, step := range []struct {
		from, to *Stream
		direct   bool
	}{
		{a, aPeer, false}, {aPeer, a, false}, {a, aPeer, true}, {aPeer, a, true},
		{a, aPeer, true}, {a, aPeer, false}, // no answer between
		{aPeer, a, true}, {bPeer, b, false}, {a, aPeer, false}, // another stream spoke
	} {
		s := step.from.session
		var before int64
		awaitState(t, s, "the link is idle", func() bool {
			before = step.from.sentDirect
			return s.roundTrips.count > 0 && !s.out.sending && len(s.out.queue) == 0
		})
		sent, got := testnet.Data(byte(i), 100), make([]byte, 100)
		wantErr(t, "Write", write(directWriter{step.from}, sent), nil)
		must(io.ReadFull(step.to, got))
		s.mu.Lock()
		direct := step.from.sentDirect > before
		s.mu.Unlock()
		if direct != step.direct || !bytes.Equal(got, sent) {
			t.Errorf("step %d: direct is %v, or the data changed", i, direct)
		}
	}
}

func TestALongExchangeKeepsItsCredit(t *testing.T) {
	p := newTCPPair(t)
	client, server := p.open()
	echoed := async(func() error { _, err := server.ReadFrom(server); return err })
	rng, data := rand.New(rand.NewPCG(1, 2)), testnet.Data(1, 16*initialWindow)
	for rest, got := data, make([]byte, 2*sparseSize); len(rest) > 0; {
		n := min(1+rng.IntN(len(got)), len(rest))
		wantErr(t, "Write", write(directWriter{client}, rest[:n]), nil)
		if must(io.ReadFull(client, got[:n])); !bytes.Equal(got[:n], rest[:n]) {
			t.Fatal("the echo differs")
		}
		rest = rest[n:]
	}
	wantErr(t, "ending", errors.Join(client.CloseWrite(), echoed(), p.client.Close()), nil)
}
