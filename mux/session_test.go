package mux

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestBadConfigIsAnError(t *testing.T) {
	for _, cfg := range []Config{{MaxStreams: -1}, {WindowBudget: -1}, {LinkTimeout: -1}, {LinkTimeout: 30}} {
		if _, err := Client(nil, &cfg); err == nil {
			t.Errorf("%+v was accepted", cfg)
		}
	}
}

func TestLostLinkIsAnErrorOnEveryOpenStream(t *testing.T) {
	for name, test := range map[string]struct {
		secure bool
		cut    func(*pair)
		cause  error
	}{
		"plain EOF":      {false, func(p *pair) { _ = p.wire.Close() }, io.ErrUnexpectedEOF},
		"cut channel":    {true, func(p *pair) { _ = p.wire.Close() }, channel.ErrTruncated},
		"forged record":  {true, func(p *pair) { _, _ = p.wire.Write(make([]byte, 20)) }, channel.ErrForged},
		"closed channel": {true, func(p *pair) { p.client.conn.Close() }, io.ErrUnexpectedEOF},
		"closed session": {true, func(p *pair) { p.client.Close() }, io.ErrUnexpectedEOF},
		"silence":        {true, func(p *pair) { p.wire.Freeze(true) }, io.ErrUnexpectedEOF},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := newPair(t, testnet.Link{}, nil)
				if test.secure {
					p = newSecurePair(t, testnet.Link{})
				}
				cutShort, cutShortPeer := p.open()
				finished, finishedPeer := p.open()
				_, writer := p.open()
				wantErr(t, "Write", write(cutShort, []byte("some")), nil)
				wantErr(t, "Write", send(finished, []byte("all"))(), nil)
				flooded := flood(writer)
				accepted := async(func() error { _, err := p.server.Accept(); return err })
				synctest.Wait()

				test.cut(p)
				<-p.server.Done()
				wantData(t, cutShortPeer, []byte("some"), ErrLinkLost)
				wantData(t, finishedPeer, []byte("all"), nil)
				wantErr(t, "Write", flooded(), ErrLinkLost)
				wantErr(t, "Accept", accepted(), ErrLinkLost)
				wantErr(t, "Err", p.server.Err(), test.cause)
				_, err := p.server.Open(t.Context())
				wantErr(t, "Open", err, ErrLinkLost)
			})
		})
	}
}

func TestClosingTheSessionAtOnceLosesNothing(t *testing.T) {
	data := testnet.Data(1, 200_000)
	run := func(t *testing.T, p *pair) {
		st := must(p.client.Open(t.Context()))
		wantErr(t, "writing and closing", errors.Join(write(st, data), st.Close(), p.client.Close()), nil)
		wantData(t, must(p.server.Accept()), data, nil)
	}
	t.Run("TCP", func(t *testing.T) {
		for range 20 {
			run(t, newTCPPair(t))
		}
	})
	t.Run("slow link", func(t *testing.T) {
		bubble(t, func(t *testing.T) { run(t, newSecurePair(t, testnet.Link{Rate: 16_000, Delay: time.Second / 4})) })
	})
	t.Run("no half-close beneath", func(t *testing.T) {
		a, b := net.Pipe()
		run(t, pairOver(t, a, b, nil, nil))
	})
}

func TestCloseGivesUpOnAPeerThatDoesNotRead(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newSecurePair(t, testnet.Link{})
		st, _ := p.open()
		p.wire.Freeze(true)
		flooded := flood(st)
		synctest.Wait()
		began := time.Now()
		wantErr(t, "Close", p.client.Close(), os.ErrDeadlineExceeded)
		wantErr(t, "Write", flooded(), net.ErrClosed)
		if took := time.Since(began); took > 5*time.Second || !p.wire.Closed() {
			t.Errorf("Close took %v; socket closed: %v", took, p.wire.Closed())
		}
	})
}

func TestShutdownDrains(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newSecurePair(t, testnet.Link{Delay: 10 * time.Millisecond})
		a, b := p.open()
		shutDown := async(func() error { return p.server.Shutdown(t.Context()) })
		synctest.Wait()

		crossed := must(p.client.Open(t.Context()))
		wantErr(t, "a stream that crossed the announcement", readByte(crossed), ErrRefused)
		<-p.client.Draining()
		for _, s := range []*Session{p.client, p.server} {
			_, err := s.Open(t.Context())
			wantErr(t, "Open", err, ErrGoingAway)
		}
		// This is what http.Serve does.
		served := async(func() error { defer p.server.Close(); _, err := p.server.Accept(); return err })

		time.Sleep(time.Hour)
		data := testnet.Data(1, 1<<20)
		sent := async(func() error { return errors.Join(write(b, data), b.Close()) })
		wantData(t, a, data, nil)
		wantErr(t, "Write", sent(), nil)
		wantErr(t, "Shutdown", shutDown(), nil)
		wantErr(t, "Accept", served(), net.ErrClosed)
		wantErr(t, "Shutdown after the end", p.server.Shutdown(t.Context()), net.ErrClosed)
		wantErr(t, "Close after the end", p.server.Close(), net.ErrClosed)
	})
}

func TestShutdownCutsWhenItsContextEnds(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newSecurePair(t, testnet.Link{})
		a, _ := p.open()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		wantErr(t, "Shutdown", p.server.Shutdown(ctx), context.DeadlineExceeded)
		wantData(t, a, nil, ErrLinkLost)
	})
}

func TestShutdownReportsStreamsThatWereCutMeanwhile(t *testing.T) {
	for want, cut := range map[error]func(*pair){
		ErrLinkLost:   func(p *pair) { _ = p.wire.Close() },
		net.ErrClosed: func(p *pair) { p.server.Close() },
	} {
		bubble(t, func(t *testing.T) {
			p := newPair(t, testnet.Link{}, nil)
			_, st := p.open()
			time.AfterFunc(time.Second, func() { cut(p) })
			wantErr(t, "Shutdown", p.server.Shutdown(t.Context()), want)
			wantErr(t, "Read", readByte(st), want)
			wantErr(t, "Write", write(st, []byte{0}), want)
			wantErr(t, "CloseWrite", st.CloseWrite(), want)
			wantErr(t, "the context's cause", context.Cause(st.Context()), want)
		})
	}
}

func TestCloseReportsDataThatALostLinkKeptBack(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPair(t, testnet.Link{Rate: 1000, Buffer: 1000}, nil)
		st, _ := p.open()
		wantErr(t, "writing", errors.Join(write(st, make([]byte, 8000)), st.Close()), nil)
		time.AfterFunc(time.Second, func() { p.server.conn.Close() })
		wantErr(t, "Close", p.client.Close(), ErrLinkLost)
	})
}

func TestBothEndsShutDownAtOnce(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newSecurePair(t, testnet.Link{Delay: 10 * time.Millisecond})
		a, b := p.open()
		client := async(func() error { return p.client.Shutdown(t.Context()) })
		server := async(func() error { return p.server.Shutdown(t.Context()) })
		wantErr(t, "request", send(a, []byte("request"))(), nil)
		wantData(t, b, []byte("request"), nil)
		wantErr(t, "answer", send(b, []byte("answer"))(), nil)
		time.Sleep(time.Minute) // the server has gone, and the answer lies unread
		wantData(t, a, []byte("answer"), nil)
		wantErr(t, "Shutdown", errors.Join(client(), server()), nil)
	})
}

func TestStreamsAreCapped(t *testing.T) {
	bubble(t, func(t *testing.T) {
		// The delay keeps the refusal from freeing its place before the next Open.
		a, b := testnet.Pipe(testnet.Link{Delay: time.Millisecond})
		p := pairOver(t, a, b, &Config{MaxStreams: 3}, &Config{MaxStreams: 2})
		first, firstPeer := p.open()
		p.open()
		refused := must(p.client.Open(t.Context()))
		_, err := p.client.Open(t.Context())
		wantErr(t, "Open past our cap", err, ErrTooManyStreams)
		wantErr(t, "Read past the peer's cap", readByte(refused), ErrRefused)

		first.Close()
		firstPeer.Close()
		next, nextPeer := p.open()
		wantErr(t, "Write", send(next, []byte("room again"))(), nil)
		wantData(t, nextPeer, []byte("room again"), nil)
	})
}

func TestOpenWaitsWhileTooManyAreUnanswered(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPair(t, testnet.Link{}, nil)
		synctest.Wait() // a receiver that is still awake would free the closed streams' places
		p.wire.Freeze(true)
		for range maxUnacknowledged {
			must(p.client.Open(t.Context())).Close()
		}
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := p.client.Open(ctx)
		wantErr(t, "Open", err, context.DeadlineExceeded)
		p.wire.Freeze(false)
		must(p.client.Open(t.Context()))
	})
}

func TestTwoClientsAreToldOfTheirMistake(t *testing.T) {
	a, b := testnet.Pipe(testnet.Link{})
	one, other := must(Client(a, nil)), must(Client(b, nil))
	defer one.Close()
	defer other.Close()
	_, _ = one.Open(t.Context()) // the other may hang up before this returns
	<-other.Done()
	wantErr(t, "Err", other.Err(), errProtocol)
}

// This is the usual accept loop: Accept fails, a deferred Close runs, and only then
// does a handler read.
func TestWhatHasArrivedOutlivesTheSessionsClose(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newSecurePair(t, testnet.Link{})
		data := testnet.Data(1, 1000)
		finished, finishedPeer := p.open()
		cutShort, cutShortPeer := p.open()
		wantErr(t, "uploading", errors.Join(write(finished, data), finished.Close(), write(cutShort, data), p.client.Close()), nil)
		_, err := p.server.Accept()
		wantErr(t, "Accept", err, ErrLinkLost)
		p.server.Close()
		wantErr(t, "SetDeadline", finishedPeer.SetDeadline(time.Now().Add(time.Minute)), nil)
		wantData(t, finishedPeer, data, nil)
		wantData(t, cutShortPeer, data, net.ErrClosed)
	})
}

func TestAStaleDeadlineDoesNotSpoilCloseWrite(t *testing.T) {
	a, b := newPair(t, testnet.Link{}, nil).open()
	must(a.Write([]byte("whole")))
	_ = a.SetDeadline(time.Now())
	wantErr(t, "CloseWrite", a.CloseWrite(), nil)
	wantData(t, b, []byte("whole"), nil)
}

func TestADeadlineOfTheConnectionIsNoneOfAStream(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newSecurePair(t, testnet.Link{})
		st, _ := p.open()
		_ = p.client.NetConn().SetDeadline(time.Now().Add(time.Second))
		testnet.WantFinal(t, "Read", readByte(st))
		testnet.WantFinal(t, "Write", write(st, []byte{0}))
	})
}
